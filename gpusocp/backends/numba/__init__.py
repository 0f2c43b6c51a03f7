"""The Numba back end: fused and threaded kernels for CPUs."""
