"""The nonsymmetric cones: the exponential cone and the power cones, which have three entries and are not self-dual.

Their mathematics is written once, as *formulas*: plain functions that compute on one cone. `Backend.map_nonsymmetric`
runs a formula on all cones, by passing it NumPy arrays or by tracing it into a Numba or CUDA kernel.

- `protocols.py` says what a formula may do, and which functions a *kind* of cone must provide.
- `exponential.py` and `power.py` are the two kinds.
- `projection.py` (for the augmented Lagrangian method) and `barrier.py` (for the interior phase) hold the formulas,
  which work for any kind. They use `vectors.py` and `roots.py`.
- `tracing.py` turns a formula into the source code of a kernel.
- `split.py`, `cones.py` and `interior.py` combine the formulas with a back end's kernels for the symmetric cones.
"""
