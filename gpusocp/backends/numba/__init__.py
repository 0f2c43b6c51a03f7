"""The Numba back end: fused and threaded kernels for CPUs. `backend.py` is its entry point.

A file with the same name as one in `numpy/` overrides that reference implementation. The others support them:
`threads.py` compiles and runs kernels, and `vectors.py`, `one_cone.py` and `sparse_lines.py` hold the loops and
formulas that kernels inline. `line_search.py`, `normal.py` and `batch_factor.py` hold further kernels of `cones.py`,
`matrices.py` and `batch.py`.

Numba's cache notices a change only in a kernel's own file. After editing a function that kernels in other files call,
delete the `*.nbi` files in `__pycache__`.
"""
