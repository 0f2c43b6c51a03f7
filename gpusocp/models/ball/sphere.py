"""Data that lies near one sphere, as normalised embeddings do.

A centre that is slightly off then decides which points are farthest, so a scan from it offers the wrong ones, all on
one side. From the centre of the sphere, a single scan offers nearly all the right ones.
"""

from __future__ import annotations

import numpy as np

from ...backends import Array
from ...backends.blas_threads import blas_threads
from ...backends.dense import array_namespace
from ...linsys.span import SpanBasis, squared_row_norms
from ...sources.tiles import TiledSource
from .scans import fetch_balls

# With this many balls for each unknown, the fit's error moves a distance by a quarter of the scatter about the sphere.
SAMPLE_PER_UNKNOWN = 16
# With fewer than this many, the fit is no better than the working set's own centre.
LEAST_PER_UNKNOWN = 3
# Balls deeper than this many gaps are not on the sphere, as zero rows among embeddings are not, and are left out.
MAX_DEPTH = 10.0
# The fitted centre is worth a scan if it leaves at most this share of the variance of the distances.
VARIANCE_SHARE = 0.7
# Data whose mean is more standard deviations than this from the centre covers one side, and its ball lies elsewhere.
MAX_DEVIATIONS = 1.2


def fit_sphere_centre(source: TiledSource, centre: Array, radius: float, gap: float) -> Array:
    """Return the point near `centre` from which a sample's reaches differ least, or None if that gains little.

    With u = c − centre, a ball touches the sphere where ‖u − δ‖² = (R − r)². Less a term that all balls share, that is
    linear in δ and R, so this is least squares.
    """
    total, unknowns = source.shape[0], len(centre) + 2
    if total < LEAST_PER_UNKNOWN * unknowns:
        return None
    sample = np.sort(np.random.default_rng(0).choice(total, min(SAMPLE_PER_UNKNOWN * unknowns, total), replace=False))
    xp = array_namespace(centre)
    gram, moments, square = xp.zeros((unknowns, unknowns)), xp.zeros(unknowns), 0.0
    for balls in fetch_balls(source, xp.asarray(sample), least_group=unknowns):
        balls[:, 1:] -= centre
        balls /= radius
        excesses = 0.5 * (squared_row_norms(balls[:, 1:]) - (1.0 - balls[:, 0]) ** 2)
        is_near = excesses > -MAX_DEPTH * gap
        rows, excesses = np.column_stack((xp.ones(len(balls)), balls))[is_near], excesses[is_near]
        with blas_threads(rows.size * unknowns):
            gram += rows.T @ rows
        moments += excesses @ rows
        square += excesses @ excesses
    count = float(gram[0, 0])
    if count < LEAST_PER_UNKNOWN * unknowns:
        return None
    # Equal radii, or data in a subspace, make this singular. Without radii there is nothing to fit for them.
    gram[1, 1] += count * bool(gram[1, 1] == 0)
    span = SpanBasis.of_gram(gram)
    solution = span.solve(moments)
    before, after = square - moments[0] ** 2 / count, square - moments @ solution
    # A fit flatters its own sample, and its error adds to the variance of the other balls.
    is_better = after * (count / (count - unknowns)) ** 2 < VARIANCE_SHARE * before
    place = span.coordinates_from_products(np.concatenate((gram[0, :2] / count, solution[2:])))
    is_surrounded = count * (place @ place) - 1.0 < MAX_DEVIATIONS**2
    return centre + radius * solution[2:] if is_better and is_surrounded else None
