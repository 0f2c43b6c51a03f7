"""The NumPy back end. Its kernels are the reference for those of Numba and CuPy, and their docstrings the formulas."""
