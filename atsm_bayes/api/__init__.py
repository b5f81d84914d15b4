"""Model and Fit, the specification that defines a model, and the stored file."""
