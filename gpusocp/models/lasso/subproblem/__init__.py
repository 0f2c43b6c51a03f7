"""The Lasso on one working set. Everything here runs on the back end that stores the set.

solve                      Tries the three methods below in turn, the cheapest first.
best_iterate               The best coefficients and dual point that any of them has found, and their duality gap.
polish                     Solves the optimality conditions on a guessed support.
barrier, smoothing         A barrier method, for groups whose columns are in unequal units.
conic_form, constraints    The dual as a cone program, for the conic solver.
newton, reduced_newton     That program's Newton systems, solved by their structure.
"""
