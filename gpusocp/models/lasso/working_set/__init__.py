"""The Lasso's outer loop: which groups of features are in the working set, and how they are stored.

solver                   The model that the generic working-set loop drives. It keeps the best points and bounds.
planner                  The decisions of each round: its α, which groups join and leave, and whether it has stalled.
selection                The rules behind those decisions: continuation in α, and the ranking of groups by score.
groups                   The working set itself, which moves to another storage as it changes.
forms, costs             The choice of that storage and of its back end, from estimates of time and memory.
storage, gram_storage    The ways to store the set: by its columns, as a whole operator, or by its Gram matrix.
narrow_storage           The way for matrix-free steps, which takes the least memory.
narrow_columns           What that stores: the columns in the caller's dtype, and an int16 copy of them.
restricted_design        What any storage presents to `subproblem/`: the set's X and y, with their products.
gram_cache               The inner products that a restricted design has formed so far.
gram_solvers             Solvers for the Gram matrix of a subset of its features.
"""
