"""A cone program as a differentiable PyTorch function."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np

from ..backends import Array, on_device, select_backend, to_host_or_device
from ..backends.compressed import make_csr
from ..backends.dense import array_namespace
from ..backends.placement import on_stream
from ..batch.data import BatchData
from ..batch.driver import solve_checked
from ..cones import Cones
from ..derivative.batched import batch_gradients
from ..extras import needs_extra
from ..result import Status
from ..settings import make_settings
from .callback import RecordingCallback

with needs_extra("torch"):
    import torch

__all__ = ["NotDifferentiableWarning", "solve"]


class NotDifferentiableWarning(RuntimeWarning):
    """A backward pass met a solution that has no derivative, and used least-squares values."""


def _is_cuda(device: torch.device) -> bool:
    return device.type == "cuda" and not torch.version.hip


class _Placement:
    """Where a call's arrays lie: on the GPU of its tensors if the solve can run there, and otherwise on the host."""

    def __init__(self, device: torch.device, backend: str) -> None:
        self.device = device
        self.is_gpu = _is_cuda(device) and select_backend(backend, 0, device_input=True)[0].on_device

    @contextmanager
    def entered(self) -> Iterator[None]:
        """PyTorch exports only from its current GPU. With one stream for both libraries, neither has to wait."""
        if not self.is_gpu:
            yield
            return
        with torch.cuda.device(self.device), on_stream(self.device.index, torch.cuda.current_stream().cuda_stream):
            yield

    def array(self, tensor: torch.Tensor) -> Array:
        return to_host_or_device(tensor.detach(), device=True) if self.is_gpu else tensor.detach().cpu().numpy()

    def tensor(self, array: Array) -> torch.Tensor:
        """Return a tensor that may share the array's memory."""
        return torch.from_dlpack(array) if on_device(array) else torch.from_numpy(array).to(self.device)


def _entries(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.detach().to_sparse_coo().coalesce()


def _as_csr(matrix: torch.Tensor, side: _Placement) -> Any:
    entries = matrix.coalesce()
    (rows, columns), values = side.array(entries.indices()), side.array(entries.values())
    return make_csr(
        values, columns, np.searchsorted(rows, array_namespace(rows).arange(len(matrix) + 1)), matrix.shape[1]
    )


def _as_data(tensor: torch.Tensor, name: str, side: _Placement) -> Any:
    """Return float64 data, and of a square P its symmetric part."""
    if tensor.is_complex():
        raise TypeError(f"{name} must hold real numbers, not {tensor.dtype}")
    is_dense = tensor.layout == torch.strided
    if not is_dense and (name in "qb" or tensor.ndim not in (2, 3)):
        raise TypeError(f"{name} is a sparse tensor of shape {tuple(tensor.shape)}; only matrices may be sparse")
    data = (tensor.detach() if is_dense else _entries(tensor)).double()
    if name == "P" and data.ndim >= 2 and data.shape[-1] == data.shape[-2]:
        data = 0.5 * (data + data.transpose(-1, -2))
    if is_dense:
        return side.array(data)
    return [_as_csr(matrix, side) for matrix in data] if data.ndim == 3 else _as_csr(data, side)


def _outer_sum(like: torch.Tensor, *pairs: tuple[torch.Tensor, torch.Tensor]) -> torch.Tensor:
    """Return each problem's sum of outer products in the form of a matrix, summed over the batch if that is shared."""
    if like.layout == torch.strided:
        left, right = (torch.stack(side, dim=1) for side in zip(*pairs, strict=True))
        return torch.einsum("bki,bkj->bij" if like.ndim == 3 else "bki,bkj->ij", left, right).to(like)
    places = _entries(like).indices()
    *problems, rows, columns = places
    if problems:
        values = sum(left[problems[0], rows] * right[problems[0], columns] for left, right in pairs)
    else:
        values = sum(u[rows] * v[columns] for left, right in pairs for u, v in zip(left, right, strict=True))
    total = torch.sparse_coo_tensor(
        places, torch.as_tensor(values), like.shape, dtype=like.dtype, check_invariants=False
    ).coalesce()
    return total if like.is_sparse else total.to_sparse(layout=like.layout)


def _for_vector(like: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
    return (rows if like.ndim == 2 else rows.sum(dim=0)).to(like)


class _LayerCall:
    """One call of the layer: the constants among q, A, b and P, and what the backward pass needs of the solve."""

    def __init__(self, constants: list[Any], cones: Cones, settings: dict[str, Any], device: torch.device) -> None:
        self._constants, self._cones, self._settings = constants, cones, settings
        chosen = make_settings(settings)
        self._side, self._callback = _Placement(device, chosen.backend), RecordingCallback(chosen.callback)

    def solve(self, tensors: tuple[torch.Tensor | None, ...], dtype: torch.dtype) -> torch.Tensor:
        side = self._side
        with side.entered():
            given = zip(tensors, self._constants, "qAbP", strict=True)
            q, A, b, P = (value if tensor is None else _as_data(tensor, name, side) for tensor, value, name in given)
            self._data = data = BatchData(q, A, b, self._cones, P)
            data.on_device = side.is_gpu  # a constant does not decide where the results go
            self._results = results = solve_checked(data, **self._settings | {"callback": self._callback})
            if (results.status == Status.interrupted).any() and not self._callback.has_stopped:
                raise KeyboardInterrupt
            for index in np.flatnonzero(results.status != Status.optimal)[:1].tolist():
                subject, result = f"problem {index}" if data.is_batched else "the problem", results[index]
                raise ValueError(f"{subject} was not solved: its status is {result.status}. {result.message}")
            return side.tensor(results.x if data.is_batched else results.x[0]).to(dtype, copy=True)

    def pull(self, dx: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Return the gradients in q and b, and x and y, each with a row for each problem."""
        side, results = self._side, self._results
        rows = dx.double().reshape(results.x.shape)
        # As elsewhere in PyTorch, a gradient that is not finite is passed on, for a loss scaler to notice.
        is_finite = rows.isfinite().all(dim=1, keepdim=True)
        with side.entered():
            *found, doubts = batch_gradients(
                self._data, results, side.array(rows.where(is_finite, 0.0)), **self._settings
            )
            of_q, of_b = (side.tensor(part).where(is_finite, np.nan) for part in found)
            x, y = (side.tensor(part).clone() for part in (results.x, results.y))
        if doubts:
            first = min(doubts)
            where = f"In {len(doubts)} of {len(x)} problems, the first being {first}: " if self._data.is_batched else ""
            warnings.warn(where + doubts[first], NotDifferentiableWarning, stacklevel=1)
        return of_q, of_b, x, y


class _Pull(torch.autograd.Function):
    """The backward pass's linear solve. As a function of its own it can be mapped over the rows of a Jacobian."""

    @staticmethod
    def forward(call: _LayerCall, dx: torch.Tensor, *tensors: Any) -> tuple[torch.Tensor, ...]:
        return call.pull(dx)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> None:
        raise RuntimeError("the solution of a cone program cannot be differentiated twice")

    @staticmethod
    def vmap(info: Any, in_dims: Any, call: _LayerCall, dx: torch.Tensor, *tensors: Any) -> Any:
        of_q, of_b, x, y = zip(*(_Pull.apply(call, row, *tensors) for row in dx.unbind(in_dims[1])), strict=True)
        return (torch.stack(of_q), torch.stack(of_b), x[0], y[0]), (0, 0, None, None)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(call: _LayerCall, dtype: torch.dtype, *tensors: Any) -> torch.Tensor:
        return call.solve(tensors, dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call, _, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, dx: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        q, A, b, P = ctx.saved_tensors
        of_q, of_b, x, y = _Pull.apply(ctx.call, dx, q, A, b, P)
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
        KeyboardInterrupt: after Ctrl-C, so that a training loop does not take it for a problem without a solution.
    """
    given = dict(zip("qAbP", (q, A, b, P), strict=True))
    for name, value in given.items():
        if isinstance(value, list | tuple) and any(getattr(part, "requires_grad", False) for part in value):
            raise TypeError(f"{name} is a list of tensors that need gradients; join them with torch.stack")
    tensors = {name: value for name, value in given.items() if isinstance(value, torch.Tensor)}
    if len(devices := {tensor.device for tensor in tensors.values()} or {torch.get_default_device()}) > 1:
        raise ValueError(f"q, A, b and P must be on one device, but are on {sorted(map(str, devices))}")
    types = [tensor.dtype for tensor in tensors.values() if tensor.is_floating_point()] or [torch.float64]
    call = _LayerCall(
        [None if name in tensors else value for name, value in given.items()], cones, settings, devices.pop()
    )
    return _Solve.apply(call, reduce(torch.promote_types, types), *map(tensors.get, given))
