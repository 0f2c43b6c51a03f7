"""The relative violation of rotated, exponential and power cones, for the termination check in `check`.

Each of these cones has two sign-constrained entries u and v, and further entries w. A rotated cone is 2uv ≥ ‖w‖². Since
u may be many orders larger than v, a distance relative to the norm of the whole cone would hide any violation of v. So
u and v are each measured against their own size, which is their value plus their constant term.

Dividing u and multiplying v by e^t maps such a cone onto itself, if w is adjusted. `ConeAutomorphism` has these maps,
and t is called `log_scale`. Presolve chooses it for each cone.

- The *magnitude* of a row is the size of its summands, to which its rounding error is proportional.
- Its *scale* is the value that equilibration turns into 1, which stands in for a missing constant term.
- Rounding is `RELATIVE_ROUNDING` times the magnitude, and a value below `NEGLIGIBLE_FRACTION` of its scale counts as 0.
- A *block* is one linear row or one cone. `problem.rotation` lists the rotated cones, and its `split_uvw` returns u, v
  and ‖w‖ of each, stacked along a first axis.

Vectors have an entry for each row of A, and in a batch a further last axis. `xp` is the back end's array namespace.
"""

from __future__ import annotations

import math
from types import ModuleType

from ...backends import Array
from ...cones.jacobian import block_norms
from ..saddle import Point, SaddleProblem
from .criteria import NEGLIGIBLE_FRACTION, RELATIVE_ROUNDING

EPSILON = 2.0**-52
# Scales are usually capped at 1, in case one huge entry of b has inflated them. That does not happen in a cone that
# presolve has rescaled, where a square may well have a scale of 1e18. So there the cap is this fraction of the scale.
RESCALED_CAP_FRACTION = 0.01


def slack_at(problem: SaddleProblem, point: Point) -> Array:
    """Return b − Ax + Hy, the slack that x really leaves. The iterate's own s may have lost the smaller of u and v."""
    rotation = problem.rotation
    Ax = problem.A.times(point.x)
    slack = problem.b - Ax
    if rotation.n_cones and not problem.A.is_explicit:
        # A caller may write a rotated cone as a plain one with the rows u + v and u − v, which `OriginalProblem` turns
        # back into u and v by a sum and a difference. For a matrix with known entries (`is_explicit`) it does so on the
        # entries, which cancel exactly, but for an operator only on the result of each product. Each of u and v that
        # depends on x then carries the rounding error of the larger, and is lowered by that much to be safe. Cones that
        # were declared as rotated are not told apart, which only makes their test stricter.
        uv_sizes = abs(rotation.split_uvw(Ax)[:2])
        u_rounding, v_rounding = EPSILON * uv_sizes.max(axis=0) * (uv_sizes > 0)
        slack[rotation.u_rows] -= u_rounding
        slack[rotation.v_rows] -= v_rounding
    return slack if problem.H is None else slack + problem.H.times(point.y)


def rotated_violations(
    problem: SaddleProblem,
    slack: Array,
    block_scales: Array,
    log_scale: Array,
    row_magnitudes: Array | None,
    caps_scales: bool,
) -> Array:
    """Return, for each rotated cone, the fraction of their own sizes by which u and v must grow for 2uv ≥ ‖w‖².

    `block_scales` has the scale of each cone or linear row. `log_scale` has t for each cone with entries u and v, the
    rotated ones first. Without `row_magnitudes` no rounding is allowed for. `caps_scales` limits the scales as
    `RESCALED_CAP_FRACTION` describes. `slack` is from `slack_at`, and the result has shape (n_rotated, ...).
    """
    rotation = problem.rotation
    xp = problem.backend.xp
    t = log_scale[: rotation.n_cones]
    # Each array below has shape (3, n_cones), with the figures of u, v and ‖w‖ along its first axis.
    scales = block_scales[rotation.block_indices] * xp.exp(xp.stack((t, -t, 0.0 * t)))
    # t ≠ 0 marks the cones that presolve has rescaled. The cap of the others is 1.
    cap = xp.maximum(RESCALED_CAP_FRACTION * scales * (t != 0), 1.0) if caps_scales else math.inf
    magnitudes = 0.0 * scales if row_magnitudes is None else rotation.split_uvw(row_magnitudes)
    constants = abs(rotation.split_uvw(problem.b))
    return _relative_growth(rotation.split_uvw(slack), constants, scales, magnitudes, cap, xp)


def _relative_growth(
    slack: Array, constants: Array, scales: Array, magnitudes: Array, cap: Array | float, xp: ModuleType
) -> Array:
    """Return the least g ≥ 0 with 2(u + g·size_u)(v + g·size_v) ≥ ‖w‖², after allowing for rounding.

    Each array holds the figures of u, v and ‖w‖ along its first axis: their values in `slack`, the sizes of their
    entries of b in `constants`, and so on. No scale counts for more than `cap`. Multiplying u and dividing v by one
    factor does not change the result.
    """
    has_constant = constants > NEGLIGIBLE_FRACTION * scales
    scales = xp.minimum(scales, cap)
    values = abs(slack)

    # An entry without a constant term may tend to 0, so its scale gives it a size. That scale is no more than what a
    # typical w would ask of it beside the other entry: u = w²/2v.
    typical_w = values[2] + xp.where(has_constant[2], constants[2], scales[2])
    # The floor keeps the division finite where the other entry is 0.
    other_entry = xp.maximum(xp.stack((values[1], values[0])), NEGLIGIBLE_FRACTION * typical_w)
    uv_scales = xp.minimum(scales[:2], 0.5 * typical_w**2 / other_entry)
    uv_sizes = values[:2] + xp.where(has_constant[:2], constants[:2], uv_scales + magnitudes[:2])

    # In units of those sizes the condition is (u + g)(v + g) ≥ w², a quadratic in g.
    u, v = (slack[:2] + RELATIVE_ROUNDING * magnitudes[:2] + NEGLIGIBLE_FRACTION * uv_scales) / uv_sizes
    w = xp.maximum(slack[2] - RELATIVE_ROUNDING * magnitudes[2], 0.0) / xp.sqrt(2.0 * uv_sizes[0] * uv_sizes[1])
    return xp.maximum(xp.hypot(0.5 * (u - v), w) - 0.5 * (u + v), 0.0)


def nonsymmetric_violations(
    problem: SaddleProblem,
    slack: Array,
    block_scales: Array,
    log_scale: Array | None,
    row_magnitudes: Array | None,
    caps_scales: bool,
    tol: float,
) -> Array:
    """Return the distance of the slack from each exponential or power cone, once u and v both have the size 1.

    That is reached by an automorphism with t = ½·log(size_u/size_v), and a division by √(size_u·size_v). The distance
    is then lowered by what rounding could explain. The other arguments are those of `rotated_violations`.

    `tol` is the solve's tolerance, and `log_scale` is None if there is no rescaling to undo. The result has the shape
    (n_nonsymmetric, ...). `log_row_scaling(t)` is the logarithm of the factor that the automorphism applies to each
    row, and `nonsymmetric_uv` picks out the entries u and v of these cones.
    """
    cones = problem.cones
    automorphism = problem.automorphism
    xp = problem.backend.xp
    scales = block_scales[cones.block_of_row]
    if log_scale is not None:
        # Undoing presolve's automorphism gives each row of a cone a scale of its own.
        scales = scales * xp.exp(-automorphism.log_row_scaling(log_scale))
    magnitudes = 0.0 if row_magnitudes is None else row_magnitudes
    constants = abs(problem.b)
    has_constant = constants > NEGLIGIBLE_FRACTION * scales
    # Unlike in `rotated_violations`, the cap is 1 even in a cone that presolve has rescaled. A lower cap gives an entry
    # a smaller size and less allowance for rounding, so this errs on the strict side.
    scales = xp.minimum(scales, 1.0 if caps_scales else math.inf)
    # A logarithm can ask for an entry far below any datum, so one without a constant term gets only √tol of its scale.
    sizes = abs(slack) + xp.where(has_constant, constants, tol**0.5 * scales + magnitudes)
    rounding = RELATIVE_ROUNDING * magnitudes + NEGLIGIBLE_FRACTION * scales

    # The exponential and power cones come last, among all blocks and among the cones with entries u and v.
    blocks = slice(cones.n_blocks - cones.layout.n_nonsymmetric, None)
    batch_shape = slack.shape[1:]
    log_u_size, log_v_size = xp.log(automorphism.nonsymmetric_uv(sizes))
    log_mean_size = xp.zeros((cones.n_blocks, *batch_shape))
    log_mean_size[blocks] = 0.5 * (log_u_size + log_v_size)
    t = xp.zeros((automorphism.n_cones, *batch_shape))
    t[automorphism.n_rotated :] = 0.5 * (log_u_size - log_v_size)
    row_factors = xp.exp(automorphism.log_row_scaling(t) - log_mean_size[cones.block_of_row])

    # The automorphism of an exponential cone includes a shear. `project` is onto the dual cone, so by Moreau's
    # decomposition the norm of project(−s) is the distance of s from the cone.
    outside = problem.project(-row_factors * automorphism.apply_shear(slack, t))
    return xp.maximum(block_norms(cones, outside) - block_norms(cones, row_factors * rounding), 0.0)[blocks]
