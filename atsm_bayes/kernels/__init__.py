"""Numba functions on plain arrays, each beside its adjoint. They know nothing of PyTensor."""
