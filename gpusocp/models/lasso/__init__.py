"""The Lasso, the square-root Lasso and their regularisation paths.

Notation
--------
With n samples and p features, every function here solves

    minimise over w    P(w) = F(y − Xw) + α·Σ_g v_g·‖w_g‖ + ½·ridge·‖w‖²,    with w ≥ 0 if `positive`.

X, y      The design matrix (n, p) and the target (n,), after centring for an intercept and weighting of the samples.
w, r      The coefficients (p,) and the residual r = y − Xw. The features with wⱼ ≠ 0 are the support.
F         The datafit: ½‖r‖² for the Lasso and ‖r‖ for the square-root Lasso.
g, w_g    A group of features, and its coefficients. Groups do not overlap. By default each feature is its own group.
α, v_g    The strength of the penalty, and a group's penalty weight. A group with v_g = 0 is unpenalised.
u         A dual point (n,). At the solution it is a subgradient of F at r. `Xtu` is X'u, of shape (p,).
‖X_g'u‖   A group's dual norm. Without a ridge, u is feasible if that is at most the group's limit α·v_g.
score     A group's dual norm divided by v_g. A group whose score is above α violates its constraint.

Method
------
A round solves the problem on a working set of groups, and then makes a scan, which is one pass over all the data. The
scan gives X'u, hence a duality gap for the whole problem, and the scores that choose the next working set. The loop
itself is `gpusocp.algorithm.working_set`.

Parts
-----
api, options, result    The public functions, the checks of their arguments, and what they return.
path                    Opens the data, and solves for one α after another.
datafits, penalty       The two terms of P. Another loss is another `Datafit`.
duality                 P(w), and the lower bound on its minimum that any u gives.
design/                 Scans of X and y, which may be dense, sparse or an operator.
working_set/            The outer loop: which groups are in the working set, and how they are stored within a memory
                        budget.
subproblem/             The problem on one working set: polishing, a barrier method and the dual cone program, or
                        matrix-free steps on an int16 copy of its columns.

Three back ends
---------------
The parts of one call differ so much in size that each may be best placed elsewhere, on the host or on a device.

`design.call_backend`      The one chosen for the call. It scans the data, and the result names it.
`design.vector_backend`    Holds vectors over all features or groups (w, X'u, scores, lists of features), and the
                           sample weights. It is on the host if X did not fit the device or the vectors are short.
`storage.backend`          Holds the working set's columns or Gram matrix, and runs all of `subproblem/`. It is chosen
                           again as the set grows. If its float64 is slow, dense systems are factored in float32, and
                           their solutions refined.

Arrays pass between the last two by `asarray`, in `working_set/` only. Many `np.*` calls in this package get CuPy
arrays: `gpusocp.backends.aliases` explains which calls dispatch.
"""

from .api import alpha_max, lasso, lasso_path, sqrt_lasso, sqrt_lasso_path
from .result import LassoPath, LassoResult

__all__ = ["LassoPath", "LassoResult", "alpha_max", "lasso", "lasso_path", "sqrt_lasso", "sqrt_lasso_path"]
