"""The paper's applications, each with a solver of its own: the enclosing ball, the Lassos and the trust region.

Each model reduces its problem to small cone programs for the conic solver, and uses linear algebra where that is exact
and cheaper. The files directly in this folder hold what the ball and the Lassos share.
"""
