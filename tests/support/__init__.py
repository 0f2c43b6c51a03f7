"""What several test modules share. No test module imports another.

`checks`, `model_checks`, `lasso_checks` and `nonsymmetric` recompute optimality with their own code. `problems`,
`badly_scaled` and the other generators build problems whose answers are known: a problem is "planted" if its solution
is drawn first and its data is then chosen to fit. `gpu` holds the CUDA emulator and the stand-in for CuPy.
"""
