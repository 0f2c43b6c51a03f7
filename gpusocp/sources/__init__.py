"""A model's data wherever it lives, and the scans over it: in memory, on a device, in a file or on a cluster.

A source presents a dense matrix as tiles, so that the enclosing ball and the Lasso write each scan, one pass over all
the data, only once. `opening.py` checks the caller's data and picks a source, `tiles.py` defines what sources offer,
and `arrays.py` and `cluster.py` implement it. A sparse matrix is not tiled, and `sparse.py` opens it.
"""
