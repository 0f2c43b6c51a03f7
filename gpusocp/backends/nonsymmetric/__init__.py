"""Cones of three entries that are not their own duals: the exponential cone and the power cones.

Their mathematics is written once, as formulas for one cone that `Backend.map_nonsymmetric` runs on arrays,
compiles with
Numba or translates to CUDA. A formula takes `ops` first and has no branch on a number. Its triples are tuples. `ops`
has abs, sqrt, exp, expm1, log, log1p, maximum, minimum, where and two loops: `repeat`, and the `root` of `roots.py`.

A kind of cone K is one module with the functions of `exponential.py`. Each takes the cone's parameter α.
"""
