"""Estimates of time and memory, from which `BallModel` chooses the size of its working set and how to solve on it.

A scan is one pass over all the data, and its candidates are the farthest balls, which may join the set. A round is one
solve on the set and one scan. The support is the balls of positive weight in the solution.

There are two methods for that solve. The dense one (`subproblem`) factors float64 matrices and is exact. It first tries
polishing, which solves linear equations on a guess at the support. The iterative one (`iterative`) multiplies by a
float32 copy of the centres. No clock is read, so the same input always leads to the same choice. Instead, a back end's
`rates.seconds(entries, flops, launches, waits)` adds up fixed costs for entries read from memory, floating-point
operations, kernel launches and waits for a device. The times only steer those choices, so rough ones are enough.
"""

from __future__ import annotations

from ...backends import Backend
from ...backends.rates import CPU_CORE, FLOAT_BYTES, STEP_LAUNCHES, STEP_PASSES, STEP_WAITS, CostRates
from ...linsys.cost import budget_bytes
from ...sources.tiles import TiledSource

# A scan returns at least this many candidates, and at least one for each ball of the support.
MIN_CANDIDATES = 100
# A Newton step on a matrix with fewer entries than this costs little more than the interpreter's overhead.
CHEAP_ENTRIES = 20_000
# A solve on the working set makes about this many passes over the set's centres.
SOLVE_PASSES = 1000
# More candidates save scans, but the number chosen for that reason is limited to this many balls and entries.
MAX_CANDIDATES = 2000
MAX_CANDIDATE_ENTRIES = 1 << 21
# `CostRates.entry_seconds` is for the 12 bytes of a value and its index, of which a float32 entry has a third.
FLOAT32_ENTRY = 1 / 3
# The dense method polishes in about this many factorisations. If the support is too large for that, it needs the
# interior phase, which takes about this many.
POLISHING_STEPS = 3
INTERIOR_STEPS = 15
# Polishing tends to cycle once the support may exceed this fraction of the dimension.
MAX_POLISHED_FRACTION = 0.8
# The dense method holds about this many float64 matrices of the size of the centres in a basis of their span.
DENSE_COPIES = 6
# A round of the iterative method takes about this many Newton steps, each with this many steps of conjugate gradients.
NEWTON_STEPS = 12
CG_STEPS_PER_NEWTON_STEP = 4
# The launches and waits of a Newton step without its linear solve, and of one step of conjugate gradients.
NEWTON_LAUNCHES = 80
NEWTON_WAITS = 10
CG_LAUNCHES = 10
CG_WAITS = 2
# A Cholesky preconditioner takes this many bytes for each entry while it is made: one float32 and two float64 matrices.
FACTOR_BYTES = 20
# A working set takes this many bytes for each entry while it grows: a buffer with spare rows, and the fetched rows or
# the iterative method's two float32 copies.
WORKING_SET_BYTES = 24


def has_room(backend: Backend, n_bytes: float) -> bool:
    """Return whether this many more bytes may be allocated on the host or device of `backend`."""
    return n_bytes <= budget_bytes(backend)


def usual_candidate_count(source: TiledSource, backend: Backend) -> int:
    """Return how many candidates a scan should return while the support is small.

    More candidates save scans but make each solve slower, so a solve on them may cost about as much as a scan on
    `backend`. Where scans are expensive, as they are from a file or a cluster, the count is the largest allowed.
    """
    n_balls, dimension = source.shape
    if source.has_expensive_scans:
        affordable_entries = MAX_CANDIDATE_ENTRIES
    else:
        # The cost of a scan, as the entries that one CPU core reads in that time. On a GPU it is far below
        # n_balls·dimension.
        scan_cost = n_balls * dimension * backend.rates.entry_seconds / CPU_CORE.entry_seconds
        affordable_entries = min(round(scan_cost) // SOLVE_PASSES, MAX_CANDIDATE_ENTRIES)
    affordable_count = min(affordable_entries // dimension, MAX_CANDIDATES)
    # In few dimensions, some extra candidates cost almost nothing to solve on, however cheap a scan is.
    cheap_count = min(CHEAP_ENTRIES // dimension, 2 * MIN_CANDIDATES)
    return max(MIN_CANDIDATES, cheap_count, affordable_count)


def affordable_candidates(backend: Backend, set_size: int, dimension: int, wanted: int, least: int) -> int:
    """Return how many of `wanted` balls may join a working set within the free memory. `least` may in any case."""
    count = wanted
    while count > least and not has_room(backend, WORKING_SET_BYTES * (set_size + count) * dimension):
        count = max(count // 2, least)
    return count


def cg_step_seconds(rates: CostRates, n_rows: int, dimension: int, has_factor: bool = False) -> float:
    """Return the time of two products with a float32 matrix (n_rows, dimension), and perhaps two triangular solves."""
    entries = 2 * FLOAT32_ENTRY * n_rows * dimension
    if has_factor:
        # The two solves read a triangle each. The factor is float64, so its entries get no float32 discount.
        entries += dimension**2
    return rates.seconds(entries, launches=CG_LAUNCHES, waits=CG_WAITS)


def factor_seconds(rates: CostRates, n_rows: int, dimension: int) -> float:
    """Return the time to form B'B for a float32 B (n_rows, dimension), at twice the float64 rate, and to factor it."""
    # By symmetry B'B takes n_rows·dimension² operations. The Cholesky factorisation is in float64.
    flops = 0.5 * n_rows * dimension**2 + dimension**3 / 3
    # The entries allow for copying B'B to float64, and `pivot_seconds` is the latency of one column of the factor.
    return rates.seconds(entries=2 * dimension**2, flops=flops) + rates.pivot_seconds * dimension


def dense_seconds(rates: CostRates, set_size: int, dimension: int, n_new: int, support_bound: int) -> float:
    """Return the time of a round of the dense method, for `n_new` new balls and a support of up to `support_bound`."""
    rank = min(set_size, dimension)  # the number of coordinates of a centre in a basis of the span
    # With fewer balls than dimensions, the Gram matrix is extended and factored to get coordinates in the span.
    span_flops = 2 * n_new * set_size * dimension + set_size**3 / 3 if set_size < dimension else 0.0
    # `order` is that of the matrix to factor. Polishing has an unknown for each ball of the support, and the interior
    # phase (the conic solver's interior-point method) has one for each coordinate.
    if support_bound <= MAX_POLISHED_FRACTION * dimension:
        n_steps = POLISHING_STEPS
        order = support_bound
    else:
        n_steps = INTERIOR_STEPS
        order = rank
    # A step forms that matrix from the support's coordinates and factors it. STEP_* count the rest of its work.
    step_flops = support_bound * rank * order + order**3 / 3
    step_seconds = rates.seconds(STEP_PASSES * support_bound * rank, step_flops, STEP_LAUNCHES, STEP_WAITS)
    return rates.seconds(flops=span_flops) + n_steps * (step_seconds + rates.pivot_seconds * order)


def iterative_seconds(rates: CostRates, set_size: int, dimension: int, support_bound: int) -> float:
    """Return the time of a round of the iterative method, for a support of up to `support_bound` balls."""
    # Beside its linear solve, a Newton step reads all rows once, and copies and reads those of the support.
    entries = FLOAT32_ENTRY * (set_size + 3 * support_bound) * dimension
    step_seconds = rates.seconds(entries, launches=NEWTON_LAUNCHES, waits=NEWTON_WAITS)
    return NEWTON_STEPS * (step_seconds + CG_STEPS_PER_NEWTON_STEP * cg_step_seconds(rates, support_bound, dimension))


def dense_method_fits(backend: Backend, set_size: int, dimension: int) -> bool:
    return has_room(backend, FLOAT_BYTES * DENSE_COPIES * set_size * min(set_size, dimension))
