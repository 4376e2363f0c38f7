"""Numba kernels on NumPy arrays. No result depends on the number of threads."""
