"""The Lasso's outer loop: which groups of features are in the working set, and how they are stored.

solver                   The model that the generic working-set loop drives. It keeps the best points and bounds.
planner                  The decisions of each round: its α, which groups join and leave, and whether it has stalled.
selection                The rules behind those decisions: continuation in α, and the ranking of groups by score.
groups                   The working set itself, with its choice of storage and of back end.
storage, gram_storage    The ways to store the set: by its columns, as a whole operator, or by its Gram matrix.
restricted_design        What any storage presents to `subproblem/`: the set's X and y, with least squares on them.
"""
