"""The NumPy back end: the reference for the other two."""
