"""Kernels of the models whose volatility factors are non-central gamma."""
