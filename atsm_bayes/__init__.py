"""Bayesian affine term structure models."""
