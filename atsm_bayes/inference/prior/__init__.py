"""Priors, the parameters that they describe, and the coordinates in which those are sampled."""
