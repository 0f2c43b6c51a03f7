"""The scan kernels against NumPy, and the choice of violators."""

import tracemalloc

import numpy as np
import pytest

from gpusocp.backends.lines import as_lines
from gpusocp.backends.scan import ScanDispatcher
from gpusocp.models.ranking import top_distinct_by_sampling
from tests.support.checks import host
from tests.support.model_checks import layouts

rng = np.random.default_rng(0)


def scan(backend, tile, point, vector):
    kernels = ScanDispatcher(backend)(tile)
    squares = kernels.squared_distances(tile, kernels.asarray(point))
    return host(squares), host(kernels.column_products(tile, kernels.asarray(vector)))


def assert_scans(backend, tile, matrix):
    """Check the squared distances and the column products of `tile` against those of `matrix` in float64."""
    point = rng.standard_normal(matrix.shape[1])
    vector = rng.standard_normal(matrix.shape[0])
    squares, products = scan(backend, tile, point, vector)
    exact = matrix.astype(float)
    np.testing.assert_allclose(squares, ((exact - point) ** 2).sum(axis=1), rtol=1e-13)
    np.testing.assert_allclose(products, vector @ exact, atol=1e-11)


@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (70, 1), (33, 5), (1025, 3), (3, 2500), (130, 300)])
def test_kernels_agree_with_numpy(backend, to_backend, shape):
    for order, dtype in (("C", np.float64), ("F", np.float64), ("C", np.float32), ("F", np.float32)):
        whole = np.asarray(rng.standard_normal((shape[0] + 2, shape[1] + 3)), dtype, order)
        assert_scans(backend, to_backend(whole)[1:-1, 2:-1], whole[1:-1, 2:-1])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(30001, 11), (11, 30001)])
def test_kernels_on_tiles_large_enough_for_threads(cpu_backend, shape, order):
    matrix = np.asarray(rng.standard_normal(shape), order=order)
    assert_scans(cpu_backend, matrix, matrix)


NARROW_DTYPES = [np.int8, np.uint8, np.bool_, np.int16, np.uint16]


@pytest.mark.parametrize("dtype", NARROW_DTYPES)
@pytest.mark.parametrize("shape", [(37, 5), (3, 2500), (21, 300)])
def test_kernels_on_the_whole_range_of_narrow_integers(backend, to_backend, shape, dtype):
    codes = rng.integers(0, 2 if dtype is np.bool_ else 1 << 16, (shape[0] + 2, shape[1] + 3)).astype(dtype)
    window = to_backend(codes)[1:-1, 2:-1]
    for tile, matrix in ((window, codes[1:-1, 2:-1]), (window.T, codes[1:-1, 2:-1].T)):
        point = rng.standard_normal(matrix.shape[1])
        # Every partial sum of these products is exact in float64, and would not be in float32.
        vector = rng.integers(-(1 << 24), 1 << 24, matrix.shape[0])
        squares, products = scan(backend, tile, point, vector)
        np.testing.assert_allclose(squares, ((matrix - point) ** 2).sum(axis=1), rtol=1e-13)
        np.testing.assert_array_equal(products, vector @ matrix)


@pytest.mark.parametrize("dtype", NARROW_DTYPES)
def test_narrow_integers_are_read_in_place_or_copied_as_they_are(dtype):
    matrix = np.ones((6, 8), dtype)
    for tile in (matrix, matrix.T, matrix[1:, 2:5]):
        assert np.shares_memory(as_lines(np, tile).flat, matrix)
    for tile in (matrix[::2, ::2], matrix[::-1], matrix.astype(matrix.dtype.newbyteorder())):
        assert as_lines(np, tile).flat.itemsize == matrix.itemsize


@pytest.mark.parametrize("order", "CF")
def test_a_scan_does_not_widen_a_tile_of_bytes(cpu_backend, order):
    tile = np.ones((2000, 2000), np.int8, order)
    vector = np.ones(2000)
    scan(cpu_backend, tile, vector, vector)  # compiles
    tracemalloc.start()
    try:
        scan(cpu_backend, tile, vector, vector)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < tile.nbytes / 4


def test_kernels_read_every_layout(cpu_backend):
    matrix = rng.integers(-9, 9, (21, 7)).astype(float)
    for tile in layouts(matrix).values():
        assert_scans(cpu_backend, np.asarray(tile), matrix)
    for repeated in (np.broadcast_to(matrix[0], (5, 7)), np.broadcast_to(matrix[:, :1], (21, 4))):
        assert_scans(cpu_backend, repeated, repeated)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_entry_reaches_the_sums_even_times_zero(backend, to_backend, value, order):
    matrix = np.ones((9, 6), order=order)
    matrix[4, 2] = value
    squares, products = scan(backend, to_backend(matrix), np.zeros(6), np.zeros(9))
    assert np.flatnonzero(~np.isfinite(squares)).tolist() == [4]
    assert np.flatnonzero(~np.isfinite(products)).tolist() == [2]


@pytest.mark.parametrize("copies", [1, 40])
def test_sampling_finds_the_highest_distinct_scores(copies):
    distinct = rng.random(5000)
    scores = np.tile(distinct, copies)
    positions, values = top_distinct_by_sampling(scores, 50, violation_threshold=2.0)
    np.testing.assert_array_equal(values, np.sort(distinct)[::-1][:50])
    np.testing.assert_array_equal(scores[positions], values)


def test_sampling_adds_a_bounded_number_of_violating_ties():
    positions, _ = top_distinct_by_sampling(np.ones(10000), 50, violation_threshold=0.5)
    assert 40 < len(set(positions.tolist())) <= 51
