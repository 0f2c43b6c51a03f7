"""The products and Newton systems of a Lasso's matrix-free steps, on the int16 copy of its working set, and their cost.

X (n, k) is the design matrix of the set. C is X with each column divided by a *scale*: its norm, or the root mean
square of the norms in its group, since a group's penalty would not survive unequal scales. `NarrowColumns` has integer
rows with Xⱼ ≈ stepⱼ·rowⱼ, and the back end's `NarrowKernels` multiply by selected rows. With R those rows, `dots`
is Rx, `weighted_sum` is R'c, and `normal_product` is R'·diag(c)·Rx. A pass is one reading of the selected rows.
These rough products suffice, because they serve only to find a change of the coefficients, which `matrix_free` refines
with exact residuals.

The work is added up in seconds of the cost model, so that the caller can turn to a factorisation where ill-conditioning
makes these steps the slower way. `np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import numpy as np

from ....backends import Array, Product
from ....linsys import SolveStats
from ..penalty import Penalty
from ..working_set.costs import narrow_pass_seconds
from ..working_set.narrow_columns import NarrowColumns
from .proximal_map import ProximalJacobian

# CG stops after this many steps. Its iterate is a direction of descent even then.
MAX_CG_STEPS = 200


class NarrowProducts:
    """Products with C, for one working set.

    Attributes
    ----------
    scales, group_scales : the scale of each feature, and of each group.
    seconds : the estimated cost of the products so far. It `is_over_budget` beyond the `budget_seconds` given.
    """

    def __init__(self, columns: NarrowColumns, penalty: Penalty, stats: SolveStats, budget_seconds: float) -> None:
        """`penalty` is that of the set's features. Newton and CG steps are counted on `stats`.

        A group whose columns are all 0 gets the scale 1. `columns` must not change while this object is in use.
        """
        self.backend = columns.backend
        self.seconds = 0.0
        self._budget_seconds = budget_seconds
        self._stats = stats
        self._rows = columns.narrow_rows
        self._kernels = self.backend.narrow_kernels()
        self._krylov = self.backend.krylov(columns.shape[1])  # that shape is (k, n), and the systems have order n

        norms = columns.summaries.norms
        mean_squares = penalty.group_sums(norms**2) / penalty.group_sums(np.ones_like(norms))
        self.group_scales = np.where(mean_squares > 0, np.sqrt(mean_squares), 1.0)
        self.scales = penalty.broadcast_to_features(self.group_scales)
        self._steps = columns.summaries.steps / self.scales  # Cⱼ ≈ this times rowⱼ

    @property
    def is_over_budget(self) -> bool:
        return self.seconds > self._budget_seconds

    def _count_pass(self, selected: Array) -> None:
        self.seconds += narrow_pass_seconds(self.backend, len(selected) * self._rows.shape[1])

    def times(self, v: Array) -> Array:
        """Return Cv, reading only the columns at which v is not 0."""
        selected = np.flatnonzero(v)
        self._count_pass(selected)
        return self._kernels.weighted_sum(self._rows, selected, (self._steps * v)[selected])

    def transposed_times(self, z: Array) -> Array:
        """Return C'z."""
        everything = self.backend.xp.arange(len(self._steps))
        self._count_pass(everything)
        return self._steps * self._kernels.dots(self._rows, everything, z)

    def _newton_product(self, jacobian: ProximalJacobian, sigma: float) -> Product:
        """Return product(p, out), which writes σ·C·J·C'p to `out`.

        J, the Jacobian of the penalty's proximal map, is 0 outside the features `jacobian.active`. Without groups it is
        diagonal there, and one fused pass gives the product. With groups it takes one pass for C' and another for C.
        `jacobian.diagonal` and `jacobian.times` are over the active features alone, and p has the shape (n,).
        """
        kernels = self._kernels
        active = jacobian.active
        steps = self._steps[active]
        if jacobian.is_diagonal:
            return kernels.normal_product(self._rows, active, sigma * steps**2 * jacobian.diagonal)

        def product(p: Array, out: Array) -> None:
            self._count_pass(active)  # the caller counts the other
            JCtp = jacobian.times(steps * kernels.dots(self._rows, active, p))
            out[...] = kernels.weighted_sum(self._rows, active, sigma * steps * JCtp)

        return product

    def solve_newton_system(self, jacobian: ProximalJacobian, sigma: float, rhs: Array, tolerance: float) -> Array:
        """Solve (I + σ·C·J·C')·dz = rhs by CG, to a residual norm of `tolerance`. The next call overwrites the result.

        `rhs` has the shape (n,). This counts as one Newton step, and raises `OutOfTime` at the time limit.
        """
        self._stats.newton_steps += 1
        product = self._newton_product(jacobian, sigma)
        krylov = self._krylov
        # The first `ones` is a diagonal that the Krylov kernels add to each product, which is written to `krylov.Ap`.
        # The second is the diagonal preconditioner, so there is none.
        ones = np.ones_like(rhs)
        krylov.start(rhs, ones, ones, tolerance)
        for _ in range(MAX_CG_STEPS):
            self._stats.check_time()
            self._stats.krylov_steps += 1
            self._count_pass(jacobian.active)
            product(krylov.direction, krylov.Ap)
            krylov.cg_step()
            # Polling waits for a device, but a system takes few steps, and a needless one would cost more than that.
            has_ended, _, _ = krylov.poll()
            if has_ended:
                break
        return krylov.solution
