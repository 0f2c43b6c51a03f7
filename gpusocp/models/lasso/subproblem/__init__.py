"""The Lasso on one working set. Everything here runs on the back end that stores the set.

solve                      Tries the three methods below in turn, the cheapest first.
best_iterate               The best coefficients and dual point that any of them has found, and their duality gap.
polish                     Solves the optimality conditions on a guessed support.
barrier, smoothing         A barrier method, for groups whose columns are in unequal units.
conic_form, constraints    The dual as a cone program, for the conic solver.
newton, reduced_newton     That program's Newton systems, solved by their structure.
matrix_free                What replaces `solve` on a set with an int16 copy: cycles of rough steps, refined in float64.
change_problem             One such cycle, by an augmented Lagrangian method that forms no matrix.
narrow_products            Its products and CG on the int16 copy, with their estimated cost.
proximal_map               The proximal map of the penalty and its Jacobian, for that method.
"""
