"""The time and the memory that a Lasso takes on a dense working set, with factored or matrix-free Newton steps.

The set has k columns of n samples, and about half of them end up in the support, which has s. Factored steps form the
Gram matrix of the support and its Cholesky factor, and then converge in few steps however ill-conditioned the columns
are. Matrix-free steps make hundreds of *passes* over an int16 copy of the support's columns.

Times come from the back end's `rates`, so no clock is read. Those give the seconds to stream a float64 entry, to do an
operation, to launch a kernel, to wait for a device, and for each pivot (column) of a factorisation. A solve is for one
α. Polishing, which solves the optimality conditions on a support, keeps a factor of its own. `forms.FormChooser`
compares these estimates.
"""

from __future__ import annotations

from typing import NamedTuple

from ....backends import Backend
from ....backends.rates import FLOAT_BYTES, STEP_LAUNCHES, STEP_WAITS, TYPICAL_FACTORED_STEPS

# The rules of `selection` keep about two features in the set for each that is in the support.
SUPPORT_FRACTION = 0.5
# Each further α of a path starts near its solution, and takes this many factored steps.
WARM_FACTORED_STEPS = 4
# A factored step has this many products with the set's columns, or with its Gram matrix if that is how it is stored.
PRODUCTS_PER_FACTORED_STEP = 3
# Most steps update the factor, or have a smaller support than the last, and cost this fraction of a new one.
FACTOR_FRACTION = 0.25
# Where float64 is slow, stored columns have their Gram matrix formed and factored in float32, this many times faster.
FLOAT32_SPEED_UP = 16
# A matrix-free solve takes this many passes on a small support, and 1/(1 − s/n) times as many on a larger one, whose
# columns are nearer to being dependent. That was measured on Gaussian designs and on correlated genotypes.
TYPICAL_PASSES = 300
# s/n is capped here, since the set holds far more than twice its support once that nearly fills the space of samples.
MAX_SUPPORT_RATIO = 0.7
# Each further α of a path takes this fraction of those passes, since it must win nearly as many digits as the first.
WARM_PASS_FRACTION = 0.6
# A pass has this many launches and waits, with its part of the vector operations of the Newton steps.
PASS_LAUNCHES = 12
PASS_WAITS = 2
# The int16 copy has spare rows, and exists twice while it grows.
NARROW_BYTES_PER_ENTRY = 4.5
# Stored columns have spare rows too, and the new ones are copied while they are gathered.
COLUMN_COPIES = 2.5
# The Gram matrix, its factor and polishing's factor, with their temporaries, take this many matrices of order s.
SUPPORT_MATRICES = 6
# Storage by a Gram matrix adds this many matrices of order k, for that matrix, its pivoted factor and their copies.
GRAM_STORAGE_MATRICES = 5


class SetSize(NamedTuple):
    n_samples: int
    n_features: int  # in the working set
    n_groups: int  # in the working set, which without groups is the number of features
    n_solves: int  # the number of values of α that will use it

    @property
    def support(self) -> float:
        """The order of the factored systems, which is s, or n if that is less."""
        return min(SUPPORT_FRACTION * self.n_features, self.n_samples)


def narrow_pass_seconds(backend: Backend, entries: float) -> float:
    """Return the time of one pass over this many int16 entries."""
    relative_cost = backend.narrow_kernels().relative_cost  # of an int16 entry, beside a float64 one
    return backend.rates.seconds(relative_cost * entries, launches=PASS_LAUNCHES, waits=PASS_WAITS)


def matrix_free_seconds(backend: Backend, size: SetSize) -> float:
    """Return the time of all the solves with matrix-free steps, if the columns are not unusually ill-conditioned."""
    # The ratio counts groups, since the penalty gives an active group curvature in all directions but one. The cost of
    # a pass counts features, since it reads every column of those groups.
    support_ratio = min(SUPPORT_FRACTION * size.n_groups / size.n_samples, MAX_SUPPORT_RATIO)
    passes = TYPICAL_PASSES / (1 - support_ratio) * (1 + WARM_PASS_FRACTION * (size.n_solves - 1))
    return passes * narrow_pass_seconds(backend, SUPPORT_FRACTION * size.n_features * size.n_samples)


def factored_seconds(backend: Backend, size: SetSize, is_gram_storage: bool) -> float:
    """Return the time of all the solves with factored steps, on a set stored by its Gram matrix or its columns.

    `gram_flops` form the Gram matrices of all the steps together, while `factor_flops` and `entries` are for one step.
    `TYPICAL_FACTORED_STEPS` is the count for a cold start, and each step has `STEP_LAUNCHES` and `STEP_WAITS`.
    """
    n = size.n_samples
    k = size.n_features
    order = size.support
    steps = TYPICAL_FACTORED_STEPS + WARM_FACTORED_STEPS * (size.n_solves - 1)
    if size.n_groups < k:
        # Each step changes the weights of all the active groups, so its matrix is formed and factored anew.
        # Forming it takes s·n·order operations, whichever of s and n its order is.
        gram_flops = steps * SUPPORT_FRACTION * k * n * order
        factor_flops = order**3 / 3
    else:
        # Each inner product is formed once. Gram storage forms them for all k features, and stored columns only for
        # those that are in some support on the way, about one and a half times those in the last.
        gram_flops = n * (k if is_gram_storage else 1.5 * order) ** 2
        factor_flops = FACTOR_FRACTION * order**3 / 3
    entries = PRODUCTS_PER_FACTORED_STEP * k * (k if is_gram_storage else n)
    rates = backend.rates
    # A set that is stored by its Gram matrix has that in float64 already, and is factored in float64.
    if rates.has_slow_float64 and not is_gram_storage:
        rates = rates._replace(flop_seconds=rates.flop_seconds / FLOAT32_SPEED_UP)
    step_seconds = rates.seconds(entries, factor_flops, STEP_LAUNCHES, STEP_WAITS) + rates.pivot_seconds * order
    return rates.flop_seconds * gram_flops + steps * step_seconds


def matrix_free_bytes(size: SetSize, itemsize: int) -> float:
    """Return the peak memory of the columns, at `itemsize` bytes an entry, and of their int16 copy."""
    return (itemsize + NARROW_BYTES_PER_ENTRY) * size.n_features * size.n_samples


def column_bytes(size: SetSize) -> float:
    """Return the peak memory of the columns in float64."""
    return FLOAT_BYTES * COLUMN_COPIES * size.n_features * size.n_samples


def factored_bytes(size: SetSize, is_gram_storage: bool) -> float:
    """Return the peak memory of the stored set, with its Gram matrix, the factor and polishing."""
    storage = FLOAT_BYTES * GRAM_STORAGE_MATRICES * size.n_features**2 if is_gram_storage else column_bytes(size)
    return storage + FLOAT_BYTES * SUPPORT_MATRICES * size.support**2


def max_factor_order(budget_bytes: float) -> float:
    """Return the largest s whose Gram matrix, factor and polishing fit in this much memory."""
    return (max(budget_bytes, 0.0) / (FLOAT_BYTES * SUPPORT_MATRICES)) ** 0.5
