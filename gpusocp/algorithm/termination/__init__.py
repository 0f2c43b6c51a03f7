"""The termination check, which decides whether a point is `optimal`.

- `criteria` has the tests, as arithmetic on norms and inner products.
- `check` measures a point and applies them, with `cone_violation` for the rotated, exponential and power cones.
- `measurements` has the types that `check` takes and returns.
- `rounding` handles residuals that float64 cannot bring below the tolerance.
- `best_iterate` keeps the best point of a run, and says when to stop improving it.
- `messages` tells the user which test a point fails.
"""
