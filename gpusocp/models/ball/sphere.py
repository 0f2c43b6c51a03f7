"""Fitting a sphere to data that lies near one, as normalised embeddings do.

The enclosing ball's working set grows by scans: passes over all the data that pick the balls farthest from the current
centre. If the data lies near a sphere, a small error in that centre decides which balls are farthest, so a scan picks
the wrong ones, all on one side. From the centre of the sphere, a single scan picks nearly all the right ones.
`BallModel` calls `fit_sphere_centre` when its working set suggests such data.

Ball i has centre cᵢ in d dimensions and radius rᵢ. Lengths are measured from the current centre z₀ and in units of the
current radius R₀: uᵢ = (cᵢ − z₀)/R₀ and ρᵢ = rᵢ/R₀. Ball i touches, from inside, the sphere with centre δ and radius
1 + η if ‖uᵢ − δ‖² = (1 + η − ρᵢ)². Expanding the squares gives

    eᵢ = aᵢ'θ,  where  eᵢ = ½(‖uᵢ‖² − (1 − ρᵢ)²),  aᵢ = (1, ρᵢ, uᵢ),  θ = (η + ½η² − ½‖δ‖², −η, δ).

So the fit is a linear regression with d + 2 unknowns. The excess eᵢ is about the distance by which ball i sticks out of
the current ball, and is negative inside it.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...backends import Array
from ...backends.blas_threads import blas_threads
from ...backends.dense import array_namespace
from ...backends.rates import FLOAT_BYTES
from ...linsys.span import SpanBasis, squared_row_norms
from ...sources.tiles import TiledSource
from .scans import fetch_balls, fetch_group_size

# With this many balls for each unknown, the fit's error moves a distance by a quarter of the scatter about the sphere.
SAMPLES_PER_UNKNOWN = 16
# With fewer than this many, the fit is no better than the working set's own centre.
MIN_SAMPLES_PER_UNKNOWN = 3
# A ball whose excess is below minus this multiple of the gap is not on the sphere, and is left out of the fit. Zero
# rows among embeddings are an example.
MAX_DEPTH_IN_GAPS = 10.0
# The fitted centre is worth a scan if it leaves at most this fraction of the variance of the excesses.
MAX_VARIANCE_FRACTION = 0.7
# Data that covers only one side of the sphere has an enclosing ball with a different centre. It surrounds the fitted
# centre if that is within this many standard deviations of its mean, and in high dimensions also from farther away.
SAFE_DEVIATIONS = 1.2
MAX_SQUARED_DEVIATION_FRACTION = 0.02
# A fit holds this many copies of the rows that it has fetched, and of its normal matrix.
FIT_COPIES = 3


class _NormalEquations(NamedTuple):
    """The sums over the sampled balls that define the regression."""

    gram: Array  # Σaᵢaᵢ', (d + 2, d + 2). Its first row is Σaᵢ, whose first entry is the number of balls
    rhs: Array  # Σeᵢaᵢ, (d + 2,)
    sum_of_squares: Array | float  # Σeᵢ², a scalar


def _normal_equations(source: TiledSource, sample: Array, centre: Array, radius: float, gap: float) -> _NormalEquations:
    """Sum the normal equations over the balls with the increasing indices `sample`, except those deep inside.

    `centre`, `radius` and `gap` are as in `fit_sphere_centre`. The sums are on the host or device that holds `centre`.
    """
    xp = array_namespace(centre)
    n_unknowns = len(centre) + 2
    gram = xp.zeros((n_unknowns, n_unknowns))
    rhs = xp.zeros(n_unknowns)
    sum_of_squares = 0.0
    # A group has at least as many rows as `gram`, so that adding to `gram` costs little beside the group's product.
    for balls in fetch_balls(source, xp.asarray(sample), min_group_size=n_unknowns):
        # Each row (rᵢ, cᵢ) becomes (ρᵢ, uᵢ) in place.
        balls[:, 1:] -= centre
        balls /= radius
        excesses = 0.5 * (squared_row_norms(balls[:, 1:]) - (1.0 - balls[:, 0]) ** 2)
        is_near_sphere = excesses > -MAX_DEPTH_IN_GAPS * gap
        regressors = np.column_stack((xp.ones(len(balls)), balls))[is_near_sphere]
        excesses = excesses[is_near_sphere]
        with blas_threads(regressors.size * n_unknowns):  # allows threads if this many operations pay for them
            gram += regressors.T @ regressors
        rhs += excesses @ regressors
        sum_of_squares += excesses @ excesses
    return _NormalEquations(gram, rhs, sum_of_squares)


def _hull_holds(deviations: float, n_points: float, dimension: int) -> bool:
    """Whether the convex hull of this many Gaussian points is likely to hold a point μ = `deviations` from their mean.

    In high dimensions it does if n_points·E[max(g − μ, 0)²] > dimension, for a standard normal g. Points on a sphere in
    few dimensions lack a Gaussian's tails, so μ² must also be a small fraction of the dimension.
    """
    if deviations**2 > MAX_SQUARED_DEVIATION_FRACTION * dimension:
        return False
    tail = 0.5 * math.erfc(deviations / math.sqrt(2.0))
    density = math.exp(-0.5 * deviations**2) / math.sqrt(2.0 * math.pi)
    return n_points * ((1.0 + deviations**2) * tail - deviations * density) > dimension


def fit_bytes(source: TiledSource) -> float:
    """Return about the memory that a fit takes, for the rows that it holds at a time and its normal matrix."""
    n_unknowns = source.shape[1] + 2
    sample_size = min(SAMPLES_PER_UNKNOWN * n_unknowns, source.shape[0])
    n_rows = fetch_group_size(source, sample_size, min_group_size=n_unknowns)
    return FLOAT_BYTES * FIT_COPIES * (n_rows + n_unknowns) * n_unknowns


def fit_sphere_centre(source: TiledSource, centre: Array, radius: float, gap: float) -> Array | None:
    """Return the centre z₀ + R₀δ (d,) of the sphere fitted to a random sample of the balls in `source`, or None.

    `centre` (d,) is z₀, `radius` is R₀, and `gap` is the relative difference of the current bounds on the least radius.
    The result is None if too few balls lie near the sphere, if the fit explains little of the variance of the excesses,
    or if the data does not surround the fitted centre.
    """
    n_balls = source.shape[0]
    n_unknowns = len(centre) + 2
    if n_balls < MIN_SAMPLES_PER_UNKNOWN * n_unknowns:
        return None
    sample_size = min(SAMPLES_PER_UNKNOWN * n_unknowns, n_balls)
    # The fixed seed makes solves repeatable, and `fetch_balls` needs increasing indices.
    sample = np.sort(np.random.default_rng(0).choice(n_balls, sample_size, replace=False))
    gram, rhs, sum_of_squares = _normal_equations(source, sample, centre, radius, gap)
    n_used = float(gram[0, 0])
    if n_used < MIN_SAMPLES_PER_UNKNOWN * n_unknowns:
        return None

    if gram[1, 1] == 0:
        # Without radii the regressor ρ is 0. A positive diagonal entry makes its coefficient 0.
        # Pivoting would do so too, but a device has to send a singular matrix to the host to factor it.
        gram[1, 1] += n_used
    # Equal radii, or data in a subspace, make the matrix singular. This pivoted Cholesky factorisation allows for that.
    factorisation = SpanBasis.of_gram(gram)
    theta = factorisation.solve(rhs)
    # Only the centre is wanted. θ₀ and θ₁ were fitted freely, without their link through η, to keep the fit linear.
    delta = theta[2:]

    # These are Σ(eᵢ − mean e)², since rhs[0] = Σeᵢ, and Σ(eᵢ − aᵢ'θ)², since gram·θ = rhs.
    squares_about_mean = sum_of_squares - rhs[0] ** 2 / n_used
    squares_about_fit = sum_of_squares - rhs @ theta
    # The factor n/(n − unknowns) enters twice: a fit understates the variance of its own sample, and the error in θ
    # adds to the variance of the other balls.
    overfitting_factor = (n_used / (n_used - n_unknowns)) ** 2
    reduces_variance = squares_about_fit * overfitting_factor < MAX_VARIANCE_FRACTION * squares_about_mean

    # For a = (1, mean ρ, δ), the squared Mahalanobis distance from the mean of the sample is n·a'gram⁻¹a − 1. The
    # triangular solve gives L⁻¹a, where gram = LL'.
    whitened = factorisation.coordinates_from_products(np.concatenate((gram[0, :2] / n_used, delta)))
    deviations = math.sqrt(max(n_used * float(whitened @ whitened) - 1.0, 0.0))
    # The hull is that of all the balls near the sphere, whose number is estimated from their share of the sample. The
    # rank stands for the dimension, which is below d for data in a subspace.
    # Treating the data as Gaussian is safe: a wrong verdict costs only scans, since any centre gives a valid bound.
    n_near_sphere = n_balls * n_used / sample_size
    is_surrounded = deviations < SAFE_DEVIATIONS or _hull_holds(deviations, n_near_sphere, factorisation.rank)
    if reduces_variance and is_surrounded:
        return centre + radius * delta
    return None
