"""The interior phase's cone kernels against the Jordan algebra written out with dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from gpusocp.backends import get_backend, to_host

FREE = 2
NONNEG = 3
SIZES = [1, 2, 3, 40, 150, 1100]
BLOCKS = np.split(np.arange(FREE, FREE + NONNEG + sum(SIZES)), np.cumsum([1] * NONNEG + SIZES)[:-1])
SIZE = BLOCKS[-1][-1] + 1


def arrow(v):
    """Return the arrow matrix of v, whose product with u is the Jordan product v∘u."""
    matrix = v[0] * np.eye(len(v))
    matrix[0] = v
    matrix[:, 0] = v
    return matrix


def eigenvalues(v):
    """Return v₀ ± ‖(v₁, …)‖, the larger first."""
    return v[0] + np.array([1.0, -1.0]) * np.linalg.norm(v[1:])


class Step:
    """Random s and y that lie `margin` inside their cones, their Nesterov-Todd scaling W, and directions u and v."""

    def __init__(self, name, margin):
        self.backend = backend = get_backend(name)
        self.cones = backend.cones(FREE, NONNEG, np.array(SIZES))
        self.kernels = backend.interior_kernels(self.cones)
        self.s, self.y, self.u, self.v = np.random.default_rng(0).standard_normal((4, SIZE))
        self.s[:FREE] = 0.0
        for block in BLOCKS:
            for vector in (self.s, self.y):
                vector[block[0]] = np.linalg.norm(vector[block[1:]]) + margin
        self.scaling = self.kernels.nesterov_todd(*self.placed(self.s, self.y))
        self.point = to_host(self.scaling.point)

    def placed(self, *vectors):
        return [self.backend.asarray(vector) for vector in vectors]

    def W(self, vector):
        out = self.backend.xp.empty(SIZE)
        self.cones.apply(self.scaling.W, *self.placed(vector), out)
        return to_host(out)


@pytest.mark.parametrize("margin", [1.0, 1e-6])
def test_the_scaling_takes_y_to_lambda_and_lambda_to_s(backend, margin):
    step = Step(backend, margin)
    assert_allclose(step.W(step.y), step.point, atol=1e-9)
    assert_allclose(step.W(step.point), step.s, atol=1e-13 / margin)
    assert not step.point[:FREE].any()


def test_the_longest_step_ends_on_the_boundary(backend):
    step = Step(backend, 0.1)
    u, v, inverse_max_steps = map(to_host, step.kernels.scale_step(step.scaling, *step.placed(step.u, step.v)))
    assert_allclose(step.W(u)[FREE:], step.u[FREE:], atol=1e-11)
    assert_allclose(v, step.W(step.v), atol=1e-11)
    assert not inverse_max_steps[:FREE].any() and (inverse_max_steps > 0).sum() > len(SIZES) / 2
    for block, inverse_max_step in zip(BLOCKS, inverse_max_steps[FREE:], strict=True):
        length = 1 / inverse_max_step if inverse_max_step > 0 else 1e6
        least = min(eigenvalues((step.point + length * d)[block])[1] for d in (u, v))
        assert abs(least) < 1e-10 if inverse_max_step > 0 else least > 0


@pytest.mark.parametrize("spread, per_block", [(1.0, False), (3.0, False), (3.0, True)])
def test_centring_moves_each_product_towards_its_goal(backend, spread, per_block):
    step = Step(backend, 0.5)
    goals = np.linspace(0.2, 2.0, step.cones.n_blocks) if per_block else np.full(step.cones.n_blocks, 0.7)
    pushes = []
    for block, goal in zip(BLOCKS, goals[FREE:], strict=True):
        product = arrow(step.u[block]) @ step.v[block]
        moves = np.clip(eigenvalues(product), goal / spread, goal * spread) - eigenvalues(product)
        upper, lower = moves if spread == 1 else np.maximum(moves, -goal * spread)
        pushes += [(upper + lower) / 2, *((upper - lower) / 2 * product[1:] / np.linalg.norm(product[1:]))]
    quotient = np.linalg.solve(block_diag(*(arrow(step.point[block]) for block in BLOCKS)), pushes)
    goal = step.backend.asarray(goals) if per_block else 0.7
    got = step.kernels.centring_correction(step.scaling, *step.placed(step.u, step.v), goal, spread)
    assert_allclose(to_host(got), step.W(np.append(np.zeros(FREE), quotient)), atol=1e-9)


@pytest.mark.parametrize("size", [0, 5, 3000])
def test_weighted_sums(backend, size):
    kernels = get_backend(backend)
    host = np.random.default_rng(0).standard_normal((4, size))
    weights = [1.0, -2.0, 0.5, 3.0]
    vectors = [kernels.asarray(row) for row in host]
    sums = kernels.linear_combinations(*(list(zip(weights[:count], vectors, strict=False)) for count in range(1, 5)))
    for count, total in enumerate(sums, 1):
        assert total is not vectors[0]
        assert_allclose(to_host(total), weights[:count] @ host[:count], atol=1e-14)
    (total,) = kernels.linear_combinations([(vectors[0], vectors[1]), (2.0, vectors[2])])
    assert_allclose(to_host(total), host[0] * host[1] + 2 * host[2], atol=1e-14)
