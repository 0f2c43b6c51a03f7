"""A cone program as a differentiable PyTorch function."""

from __future__ import annotations

import warnings
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..batch.data import BatchData
from ..batch.driver import solve_checked
from ..cones import Cones
from ..derivative.batched import batch_gradients
from ..extras import needs_extra
from ..result import Status

with needs_extra("torch"):
    import torch

__all__ = ["NotDifferentiableWarning", "solve"]


class NotDifferentiableWarning(RuntimeWarning):
    """A backward pass met a solution that has no derivative, and used least-squares values."""


def _entries(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.detach().to_sparse_coo().coalesce().cpu()


def _as_data(value: Any, name: str) -> Any:
    """Return a tensor as float64 data on the host, and anything else as it is."""
    if not isinstance(value, torch.Tensor):
        if isinstance(value, list | tuple) and any(getattr(part, "requires_grad", False) for part in value):
            raise TypeError(f"{name} is a list of tensors that need gradients; join them with torch.stack")
        return value
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
    if value.layout == torch.strided:
        return value.detach().cpu().double().numpy()
    if name in "qb" or value.ndim not in (2, 3):
        raise TypeError(f"{name} is a sparse tensor of shape {tuple(value.shape)}; only matrices may be sparse")
    entries = _entries(value).double()
    matrices = [matrix.coalesce() for matrix in entries] if value.ndim == 3 else [entries]
    arrays = [sp.csr_array((m.values().numpy(), tuple(m.indices().numpy())), shape=m.shape) for m in matrices]
    return arrays if value.ndim == 3 else arrays[0]


def _symmetric_part(P: Any) -> Any:
    if isinstance(P, list):
        return [_symmetric_part(matrix) for matrix in P]
    if P.ndim < 2 or P.shape[-1] != P.shape[-2]:
        return P  # for the usual message
    return 0.5 * (P + (P.T if P.ndim == 2 else np.swapaxes(P, -1, -2)))


def _outer_sum(like: torch.Tensor, *pairs: tuple[np.ndarray, np.ndarray]) -> torch.Tensor:
    """Return each problem's sum of outer products in the form of a matrix, summed over the batch if that is shared."""
    if like.layout == torch.strided:
        left, right = (torch.from_numpy(np.stack(side, axis=1)) for side in zip(*pairs, strict=True))
        return torch.einsum("bki,bkj->bij" if like.ndim == 3 else "bki,bkj->ij", left, right).to(like)
    places = _entries(like).indices()
    *problems, rows, columns = places.numpy()
    if problems:
        values = sum(left[problems[0], rows] * right[problems[0], columns] for left, right in pairs)
    else:
        values = sum(u[rows] * v[columns] for left, right in pairs for u, v in zip(left, right, strict=True))
    total = torch.sparse_coo_tensor(
        places, torch.as_tensor(values), like.shape, dtype=like.dtype, check_invariants=False
    ).coalesce()
    return (total if like.is_sparse else total.to_sparse(layout=like.layout)).to(like.device)


def _for_vector(like: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(rows if like.ndim == 2 else rows.sum(axis=0)).to(like)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, cones: Cones, settings: dict[str, Any], *given: Any) -> torch.Tensor:
        tensors = [value for value in given if isinstance(value, torch.Tensor)]
        if len(devices := {tensor.device for tensor in tensors}) > 1:
            raise ValueError(f"q, A, b and P must be on one device, but are on {sorted(map(str, devices))}")
        q, A, b, P = map(_as_data, given, "qAbP")
        P = _symmetric_part(P) if isinstance(given[-1], torch.Tensor) else P
        ctx.data, ctx.settings = BatchData(q, A, b, cones, P), settings
        ctx.data.on_device = False  # the gradients are formed on the host
        ctx.results = results = solve_checked(ctx.data, **settings)
        ctx.save_for_backward(*(value if isinstance(value, torch.Tensor) else None for value in given))
        for index in np.flatnonzero(results.status != Status.optimal)[:1]:
            subject = f"problem {index}" if ctx.data.is_batched else "the problem"
            raise ValueError(
                f"{subject} was not solved: its status is {results.status[index]}. {results[index].message}"
            )
        types = [tensor.dtype for tensor in tensors if tensor.is_floating_point()] or [torch.float64]
        x = results.x if ctx.data.is_batched else results.x[0]
        return torch.tensor(x, dtype=reduce(torch.promote_types, types), device=next(iter(devices), None))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, dx: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (q, A, b, P), x, y = ctx.saved_tensors, ctx.results.x, ctx.results.y
        rows = dx.cpu().double().numpy().reshape(x.shape)
        # As elsewhere in PyTorch, a gradient that is not finite is passed on, for a loss scaler to notice.
        is_finite = np.isfinite(rows).all(axis=1, keepdims=True)
        of_q, of_b, doubts = batch_gradients(ctx.data, ctx.results, np.where(is_finite, rows, 0.0), **ctx.settings)
        of_q, of_b = np.where(is_finite, of_q, np.nan), np.where(is_finite, of_b, np.nan)
        if doubts:
            first = min(doubts)
            where = f"In {len(doubts)} of {len(x)} problems, the first being {first}: " if ctx.data.is_batched else ""
            warnings.warn(where + doubts[first], NotDifferentiableWarning, stacklevel=1)
        needs_q, needs_A, needs_b, needs_P = ctx.needs_input_grad[2:]
        return (
            None,
            None,
            _for_vector(q, of_q) if needs_q else None,
            _outer_sum(A, (y, of_q), (-of_b, x)) if needs_A else None,
            _for_vector(b, of_b) if needs_b else None,
            _outer_sum(P, (0.5 * x, of_q), (of_q, 0.5 * x)) if needs_P else None,
        )


def solve(q: Any, A: Any, b: Any, cones: Cones, P: Any = None, **settings: Any) -> torch.Tensor:
    """Return the x that minimises ½x'Px + q'x subject to Ax + s = b with s in `cones`, differentiable in q, A, b and P.

    Args:
        q, A, b, P: tensors, or constants in any form that `gpusocp.solve_batch` takes. Each may have a leading batch
            axis. A and P may be sparse tensors. Of a tensor P only the symmetric part counts.
        cones: the `Cones` of every problem.
        **settings: as for `gpusocp.solve_batch`.

    Returns:
        x, with a batch axis if any argument has one, on the device of the tensors and in their type. The arithmetic
        is float64. Where x has no derivative, the backward pass gives least-squares values and a
        `NotDifferentiableWarning`. It cannot be differentiated twice.

    Raises:
        ValueError: if the data is faulty, or a problem's status is not `optimal`. The message names its index.
    """
    return _Solve.apply(cones, settings, q, A, b, P)
