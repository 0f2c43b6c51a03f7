"""Sums that many blocks or threads share: long cones, long columns, and the kernels of a batch."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from gpusocp.backends import get_backend
from gpusocp.backends.batch import batch_backend
from gpusocp.backends.cupy.batch import plan_sums
from gpusocp.backends.cupy.launcher import BLOCK, TILE
from gpusocp.cones.jacobian import spectral_times

A100_MULTIPROCESSORS = 108


def on_both(compute):
    """Compare what a function gives on the GPU with what it gives on NumPy."""
    gpu = get_backend("cupy")
    reference = get_backend("numpy")
    for found, expected in zip(compute(gpu), compute(reference), strict=True):
        assert_allclose(gpu.to_host(found), expected, rtol=1e-9, atol=1e-12 * abs(expected).max())


@pytest.mark.parametrize("sizes", [[40 * TILE], [3, 9 * TILE + 5, 700, 700, 2, 11 * TILE, 1500, 12 * TILE]])
def test_a_long_column_has_the_right_diagonal(cupy, sizes):
    """The column spans many tiles, whose sums several threads combine, and cones straddle those threads' ranges."""

    def diagonal(backend):
        rng = np.random.default_rng(0)
        cones = backend.cones(0, 2 * TILE, np.array(sizes))
        jacobian = cones.empty_jacobian(backend.asarray(rng.standard_normal(cones.size)))
        cones.project(jacobian.tail_vector, backend.xp.empty(cones.size), jacobian)
        A = sp.csr_array(backend.to_host(jacobian.tail_vector)[:, None] + rng.standard_normal((cones.size, 2)))
        return [cones.normal_diagonal(backend.matrix(A))(jacobian)]

    on_both(diagonal)


def test_the_pieces_of_long_cones_take_an_interior_step_together(cupy):
    def step(backend):
        rng = np.random.default_rng(0)
        sizes = np.array([TILE + 1, 3, 5 * TILE, 2 * TILE + 7])
        cones = backend.cones(1, 2, sizes)
        results = []
        for _ in range(2):  # the second must not see the sums of the first
            inside = rng.uniform(0.1, 1.0, (2, cones.size))
            directions = rng.standard_normal((2, cones.size))
            inside[:, cones.starts[:-1]] += np.sqrt(sizes)
            scaling = cones.interior_kernels().nesterov_todd(*map(backend.asarray, inside))
            u, v, inverse_max_steps = cones.interior_kernels().scale_step(scaling, *map(backend.asarray, directions))
            results += (
                scaling.point,
                scaling.point_norms,
                u,
                v,
                inverse_max_steps,
                cones.interior_kernels().centring_correction(scaling, u, v, 0.5),
            )
        return results

    on_both(step)


@pytest.mark.parametrize("order", [1, 5, 24, 50])
def test_a_batch_is_factored_with_the_pivots_of_largest_magnitude(cupy, order):
    """The largest signed entry of each first column is tiny, and as a pivot would leave no digit."""
    rng = np.random.default_rng(0)
    batch = batch_backend(get_backend("cupy"))
    count = 9
    matrices = rng.standard_normal((count, order, order))
    rhs = rng.standard_normal((order, count))
    matrices += matrices.transpose(0, 2, 1)
    matrices[:, 0] = matrices[:, :, 0] = -1.0 - rng.random(order)
    matrices[:, 0, 0] = 1e-18
    expected = np.linalg.solve(matrices, rhs.T[:, :, None])[:, :, 0].T
    assert_allclose(batch._lu(cupy.asarray(matrices))(cupy.asarray(rhs)).get(), expected, rtol=1e-7)


@pytest.mark.parametrize("layout", [(2, 3, [1, 2, 90, 7]), (0, 70, []), (0, 0, [2])])
def test_the_sums_of_a_batch_are_shared_among_threads(cupy, layout):
    def sums(backend):
        rng = np.random.default_rng(0)
        batch = batch_backend(backend)
        count = 7
        cones = batch.cones(*layout[:2], np.array(layout[2], int))
        u, v, Vv = (backend.asarray(part) for part in rng.standard_normal((3, cones.size, count)))
        jacobian = cones.empty_jacobian(u)
        A = backend.asarray(rng.standard_normal((cones.size, 3, count)))
        cones.project(u, Vv, jacobian)
        cones.apply(jacobian, v, Vv)
        product = batch.product(A, A.any(axis=2), v, True)
        return (
            Vv,
            cones.tail_dots(u, v),
            *batch.dots((u, v)),
            product,
            batch.product(A, A.any(axis=2), product, False),
        )

    on_both(sums)


@pytest.mark.parametrize("sums, terms", [(1000, 60), (1000, 2000), (10 * 1000, 300), (3 * 1000, 30)])
def test_a_thousand_problems_give_every_multiprocessor_work(sums, terms):
    blocks, lanes = plan_sums(sums, terms)
    assert blocks >= 2 * A100_MULTIPROCESSORS and BLOCK // lanes < 2 * terms


def test_v_times_a_difference_on_a_long_cone(cupy):
    cones = get_backend("cupy").cones(0, 0, np.array([3000]))
    w, u, v = cupy.asarray(np.random.default_rng(0).standard_normal((3, 3000)))
    jacobian = cones.empty_jacobian(w)
    cones.project(w, cupy.empty(3000), jacobian)
    assert cones.apply_to_difference(jacobian, u, v).get() == pytest.approx(
        spectral_times(cones, jacobian, u - v).get()
    )
