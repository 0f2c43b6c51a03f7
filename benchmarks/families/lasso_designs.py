"""The regressions on which the Lassos are timed. Each function returns X and y."""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat

from ..records import data_folder

TRUE_COEFFICIENTS = 100
NOISE = 0.3  # of the signal's norm
ZIPF_OFFSET = 10
LINKED_MARKERS = 20


def _with_target(X: Any, used: np.ndarray, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
    """Return X and a noisy y with Gaussian coefficients on the columns `used`."""
    coef = np.zeros(X.shape[1])
    coef[used] = rng.standard_normal(len(used))
    signal = X @ coef
    noise = rng.standard_normal(X.shape[0])
    return X, signal + NOISE * np.linalg.norm(signal) / np.linalg.norm(noise) * noise


def _some(columns: int, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(columns, min(TRUE_COEFFICIENTS, columns // 2), replace=False)


def correlated(rows: int, columns: int, correlation: float) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian columns, each correlated with the one before, in the column order that the peers want."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((columns, rows))
    for j in range(1, columns):
        features[j] = correlation * features[j - 1] + (1 - correlation**2) ** 0.5 * features[j]
    return _with_target(features.T, _some(columns, rng), rng)


def genotypes(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Allele counts 0, 1 or 2 as int8, by columns. One marker in a hundred has an effect, and they explain half of y.

    Markers come in linked blocks. Each repeats the one before, but for a tenth of the individuals, who swap counts.
    """
    rng = np.random.default_rng(0)
    markers = np.empty((columns, rows), np.int8)
    for j in range(columns):
        if j % LINKED_MARKERS == 0:
            frequency = rng.uniform(0.05, 0.5)
            markers[j] = rng.binomial(2, frequency, rows)
            continue
        swapped = rng.integers(0, rows, rows // 10)
        markers[j] = markers[j - 1]
        markers[j, swapped] = markers[j - 1, swapped[::-1]]
    with_effect = rng.choice(columns, columns // 100, replace=False)
    signal = markers[with_effect].T @ rng.standard_normal(len(with_effect))
    return markers.T, signal + signal.std() * rng.standard_normal(rows)


def word_counts(rows: int, columns: int, per_row: int) -> tuple[sp.csc_matrix, np.ndarray]:
    """Like a text's word counts: column j is drawn with a probability proportional to 1/(j + 10)."""
    rng = np.random.default_rng(0)
    frequencies = 1.0 / (np.arange(columns) + ZIPF_OFFSET)
    drawn = rng.choice(columns, rows * per_row, p=frequencies / frequencies.sum()).astype(np.int32)
    positions = np.repeat(np.arange(rows, dtype=np.int32), per_row), drawn
    X = sp.csc_matrix((rng.random(len(drawn)), positions), shape=(rows, columns))
    return _with_target(X, _some(columns, rng), rng)


def uniform_sparse(rows: int, columns: int, per_column: float) -> tuple[sp.csc_matrix, np.ndarray]:
    """Uniform entries in uniform places. Half of the true coefficients are not 0."""
    rng = np.random.default_rng(0)
    starts = np.append(0, np.cumsum(rng.poisson(per_column, columns))).astype(np.int32)
    entries = rng.random(starts[-1]), rng.integers(0, rows, starts[-1], np.int32), starts
    X = sp.csc_matrix(entries, shape=(rows, columns))
    X.sum_duplicates()
    return _with_target(X, np.arange(0, columns, 2), rng)


def labelled(name: str, is_sparse: bool) -> tuple[Any, np.ndarray]:
    """A classification set, with y = ±1 for the two halves of its classes. Both are centred, but not a sparse X."""
    stored = loadmat(data_folder() / "features" / f"{name}.mat")
    X = stored["X"].astype(np.float64)
    labels = stored["Y"].ravel()
    y = np.where(labels <= np.median(np.unique(labels)), 1.0, -1.0)
    return sp.csc_matrix(X) if is_sparse else np.asfortranarray(X - X.mean(axis=0)), y - y.mean()


def monomials(name: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """All monomials of a data set's features up to `degree`, as contiguous columns."""
    from sklearn.datasets import load_svmlight_file

    features, y = load_svmlight_file(str(data_folder() / "regression" / f"{name}_scale"))
    features = features.toarray().T
    orders = (combinations_with_replacement(range(len(features)), order) for order in range(degree + 1))
    places = {factors: place for place, factors in enumerate(factors for order in orders for factors in order)}
    columns = np.ones((len(places), len(y)))
    for factors, place in places.items():
        if factors:
            np.multiply(columns[places[factors[:-1]]], features[factors[-1]], out=columns[place])
    return columns.T, y
