"""Kernels of affine diffusions."""
