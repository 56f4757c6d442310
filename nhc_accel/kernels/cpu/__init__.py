"""Numba kernels for arrays on the host."""
