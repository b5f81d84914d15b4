"""The default Gaussian model. See docs/gaussian.md."""
