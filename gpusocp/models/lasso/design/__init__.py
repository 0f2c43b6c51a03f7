"""The design matrix X and the target y as the Lasso sees them: centred, weighted, and read in scans.

`base` has the interface. `dense` implements it for arrays in memory, in files and on clusters, with the work on each
tile in `tile_tasks`. `sparse` and `operator` do so for sparse matrices and for a caller's `LinearOperator`.
"""
