"""Kernels for small matrices, and the ops over them."""
