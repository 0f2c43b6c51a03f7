"""A cone program as a differentiable PyTorch function.

`solve` returns the x that minimises ½x'Px + q'x subject to Ax + s = b with s in a cone, where A is (m, n). It treats
every call as a batch of B problems, with B = 1 if no argument has a batch axis. An argument without that axis is shared
by all the problems.

The forward pass calls the batch solver. The backward pass gets dx, the gradient of the loss in x, and `batch_gradients`
turns it into the gradients dq and db by one linear solve for each problem. With the multipliers y, the others are

    dA = y·dq' − db·x'   and   dP = ½(x·dq' + dq·x').

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np

from ..backends import Array, on_device, select_backend, to_host_or_device
from ..backends.compressed import make_csr
from ..backends.dense import array_namespace
from ..backends.placement import on_stream
from ..batch import BatchResult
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

# The order in which the problem's data is passed around here.
_DATA_NAMES = ("q", "A", "b", "P")
# The floating-point types that NumPy and CuPy have too.
_SHARED_DTYPES = (torch.float16, torch.float32, torch.float64)


class NotDifferentiableWarning(RuntimeWarning):
    """A backward pass met a solution that has no derivative, and used least-squares values."""


def _is_cuda(device: torch.device) -> bool:
    """Whether this is an NVIDIA GPU. PyTorch's builds for AMD GPUs call those "cuda" too."""
    return device.type == "cuda" and not torch.version.hip


class _Placement:
    """Converts between the tensors on `device` and the solver's arrays.

    `is_gpu` says that those are CuPy arrays on the same GPU, which requires CuPy and a `backend` setting that allows
    it. Otherwise they are NumPy arrays.
    """

    def __init__(self, device: torch.device, backend_name: str) -> None:
        self.device = device
        self.is_gpu = False
        if _is_cuda(device):
            # Data on a GPU stays there if the setting and CuPy allow it, whatever its size.
            backend, _ = select_backend(backend_name, entries=0, device_input=True)
            self.is_gpu = backend.on_device

    @contextmanager
    def on_torch_stream(self) -> Iterator[None]:
        """On a GPU, make the tensors' device the current one, and queue CuPy's work on PyTorch's current stream.

        PyTorch exports tensors only from its current GPU. With one stream for both libraries, neither has to wait.
        """
        if not self.is_gpu:
            yield
            return
        with torch.cuda.device(self.device), on_stream(self.device.index, torch.cuda.current_stream().cuda_stream):
            yield

    def to_array(self, tensor: torch.Tensor) -> Array:
        """Return an array for the solver, which may share the tensor's memory."""
        if self.is_gpu:
            return to_host_or_device(tensor.detach(), device=True)
        return tensor.detach().cpu().numpy()

    def to_tensor(self, array: Array) -> torch.Tensor:
        """Return a tensor on `device`, which may share the array's memory."""
        if on_device(array):
            return torch.from_dlpack(array)
        return torch.from_numpy(array).to(self.device)


def _as_coo(tensor: torch.Tensor) -> torch.Tensor:
    """Return a sparse tensor of any layout in COO form, with sorted and distinct indices."""
    return tensor.detach().to_sparse_coo().coalesce()


def _as_csr(matrix: torch.Tensor, placement: _Placement) -> Any:
    """Return a COO tensor of two dimensions as a CSR matrix of SciPy or, on a GPU, of cupyx."""
    coo = matrix.coalesce()  # sorts the entries by row
    rows, columns = placement.to_array(coo.indices())
    values = placement.to_array(coo.values())
    n_rows, n_columns = matrix.shape
    # `array_namespace` is NumPy or CuPy, whichever holds the array.
    row_starts = np.searchsorted(rows, array_namespace(rows).arange(n_rows + 1))
    return make_csr(values, columns, row_starts, n_columns)


def _is_dense_square_batch(tensor: torch.Tensor | None) -> bool:
    """Whether this is a dense tensor of shape (B, n, n)."""
    if tensor is None or tensor.layout != torch.strided:
        return False
    return tensor.ndim == 3 and tensor.shape[1] == tensor.shape[2]


def _as_solver_data(tensor: torch.Tensor, name: str, placement: _Placement) -> Any:
    """Convert the argument `name` (q, A, b or P) to data for the batch solver.

    A dense tensor becomes an array, a sparse matrix a CSR matrix, and a sparse batch a list of those. A dense batch of
    matrices keeps its memory and its type, because the solver converts it a few problems at a time, and `BatchData`
    then symmetrises P. All else becomes float64, with P replaced by its symmetric part. The solver checks the shapes.
    """
    if tensor.is_complex():
        raise TypeError(f"{name} must hold real numbers, not {tensor.dtype}")
    is_dense = tensor.layout == torch.strided
    if not is_dense and (name in ("q", "b") or tensor.ndim not in (2, 3)):
        raise TypeError(f"{name} is a sparse tensor of shape {tuple(tensor.shape)}; only matrices may be sparse")
    # A batch of integers or booleans is not kept as it is, but takes the general path below.
    if is_dense and tensor.ndim == 3 and tensor.is_floating_point():
        # float32 holds every value of the other types, such as bfloat16.
        return placement.to_array(tensor if tensor.dtype in _SHARED_DTYPES else tensor.float())
    data = (tensor.detach() if is_dense else _as_coo(tensor)).double()
    # A P that is not square is passed on as it is, for the solver to reject.
    if name == "P" and data.ndim >= 2 and data.shape[-1] == data.shape[-2]:
        data = 0.5 * (data + data.transpose(-1, -2))
    if is_dense:
        return placement.to_array(data)
    if data.ndim == 3:
        return [_as_csr(matrix, placement) for matrix in data]
    return _as_csr(data, placement)


def _vector_gradient(vector: torch.Tensor, gradients: torch.Tensor) -> torch.Tensor:
    """Return the gradients (B, length) in the form of `vector`, summed over the batch if that is shared."""
    is_shared = vector.ndim != 2
    return (gradients.sum(dim=0) if is_shared else gradients).to(vector)


def _matrix_gradient(matrix: torch.Tensor, *pairs: tuple[torch.Tensor, torch.Tensor]) -> torch.Tensor:
    """Return Σ left·right' over the pairs, for each problem, with the shape, dtype and layout of `matrix`.

    Each pair is `left` (B, rows) and `right` (B, columns). If `matrix` is shared, the result is summed over the batch.
    """
    if matrix.layout != torch.strided:
        return _sparse_matrix_gradient(matrix, *pairs)
    lefts = torch.stack([left for left, _ in pairs], dim=1)
    rights = torch.stack([right for _, right in pairs], dim=1)
    # The index b runs over the problems, and k over the pairs.
    if matrix.ndim != 3:
        return torch.einsum("bki,bkj->ij", lefts, rights).to(matrix)
    # Each entry has only two terms, so the factors are rounded first, which saves a float64 copy of the whole batch.
    dtype = torch.promote_types(matrix.dtype, torch.float32)
    return torch.einsum("bki,bkj->bij", lefts.to(dtype), rights.to(dtype)).to(matrix)


def _sparse_matrix_gradient(matrix: torch.Tensor, *pairs: tuple[torch.Tensor, torch.Tensor]) -> torch.Tensor:
    """Return what `_matrix_gradient` does, computed only at the stored entries of a sparse `matrix`."""
    indices = _as_coo(matrix).indices()
    values: torch.Tensor | int = 0
    if matrix.ndim == 3:
        problems, rows, columns = indices
        for left, right in pairs:
            values = values + left[problems, rows] * right[problems, columns]
    else:
        rows, columns = indices
        for left, right in pairs:
            # Taking one problem at a time avoids a temporary of B times the stored entries.
            for left_vector, right_vector in zip(left, right, strict=True):
                values = values + left_vector[rows] * right_vector[columns]
    # The indices come from a coalesced tensor, so they need no check, and `coalesce` only marks the result as such.
    gradient = torch.sparse_coo_tensor(
        indices, torch.as_tensor(values), matrix.shape, dtype=matrix.dtype, check_invariants=False
    ).coalesce()
    # `is_sparse` is true only of the COO layout.
    return gradient if matrix.is_sparse else gradient.to_sparse(layout=matrix.layout)


class _LayerCall:
    """One call of the layer: its arguments that are not tensors, and what the backward pass needs of the solve."""

    def __init__(self, constants: list[Any], cones: Cones, settings: dict[str, Any], device: torch.device) -> None:
        """`constants` holds q, A, b and P, with None in place of those that are tensors, which lie on `device`."""
        self._constants = constants
        self._cones = cones
        self._settings = settings
        checked_settings = make_settings(settings)
        self._placement = _Placement(device, checked_settings.backend)
        # This wraps the user's callback, and sets `has_stopped` once that has asked to stop.
        self._callback = RecordingCallback(checked_settings.callback)
        # `solve` sets these two.
        self._data: BatchData
        self._results: BatchResult

    def solve(self, tensors: tuple[torch.Tensor | None, ...], dtype: torch.dtype) -> torch.Tensor:
        """Return x as a new tensor of this `dtype`: (B, n), or (n,) if no argument has a batch axis.

        `tensors` holds q, A, b and P, with None in place of those that are constants.
        """
        placement = self._placement
        with placement.on_torch_stream():
            arguments = []
            for name, tensor, constant in zip(_DATA_NAMES, tensors, self._constants, strict=True):
                arguments.append(constant if tensor is None else _as_solver_data(tensor, name, placement))
            q, A, b, P = arguments
            # `BatchData` checks the problems. Only a dense batch of P may not have been symmetrised yet.
            # If it has been, as one of integers is, doing so again changes nothing.
            self._data = BatchData(q, A, b, self._cones, P, symmetrise_P=_is_dense_square_batch(tensors[-1]))
            # `on_device` says where the results go. That is where the tensors are, wherever a constant may be.
            self._data.on_device = placement.is_gpu
            self._results = solve_checked(self._data, **self._settings | {"callback": self._callback})
            self._raise_unless_optimal()
            x = self._results.x if self._data.is_batched else self._results.x[0]
            # The copy keeps a change to the output from reaching the x that the backward pass needs.
            return placement.to_tensor(x).to(dtype, copy=True)

    def _raise_unless_optimal(self) -> None:
        """Raise `KeyboardInterrupt` after Ctrl-C, and otherwise `ValueError` for the first problem not solved."""
        results = self._results
        # An interruption that the user's callback did not ask for came from Ctrl-C.
        if (results.status == Status.interrupted).any() and not self._callback.has_stopped:
            raise KeyboardInterrupt
        unsolved = np.flatnonzero(results.status != Status.optimal)
        if len(unsolved):
            index = int(unsolved[0])
            subject = f"problem {index}" if self._data.is_batched else "the problem"
            result = results[index]
            raise ValueError(f"{subject} was not solved: its status is {result.status}. {result.message}")

    def vector_gradients(self, dx: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Given dx in the shape of the output, return the float64 tensors dq (B, n), db (B, m), x (B, n) and y (B, m).

        Warn with `NotDifferentiableWarning` if some solution has no derivative.
        """
        placement = self._placement
        results = self._results
        dx = dx.double().reshape(results.x.shape)
        # As elsewhere in PyTorch, a gradient that is not finite is passed on, for a loss scaler to notice. Such a
        # problem gets dx = 0 for the linear solve, and NaN afterwards.
        is_finite = dx.isfinite().all(dim=1, keepdim=True)
        with placement.on_torch_stream():
            finite_dx = placement.to_array(dx.where(is_finite, 0.0))
            gradients = batch_gradients(self._data, results, finite_dx, **self._settings)
            dq = placement.to_tensor(gradients.q).where(is_finite, np.nan)
            db = placement.to_tensor(gradients.b).where(is_finite, np.nan)
            # These are copied because a tensor may share the memory of the results, which later passes need.
            x = placement.to_tensor(results.x).clone()
            y = placement.to_tensor(results.y).clone()
        messages = gradients.messages  # {index: reason} for the problems that are not differentiable
        if messages:
            first = min(messages)
            message = messages[first]
            if self._data.is_batched:
                message = f"In {len(messages)} of {len(x)} problems, the first being {first}: {message}"
            # The callers are PyTorch's autograd engine, so there is no frame of the user's to point to.
            warnings.warn(message, NotDifferentiableWarning, stacklevel=1)
        return dq, db, x, y


class _VectorGradients(torch.autograd.Function):
    """The backward pass's linear solve, (call, dx, q, A, b, P) ↦ (dq, db, x, y).

    It is an autograd function of its own so that `torch.func.jacrev` can map it over the rows of a Jacobian. The data
    tensors are arguments only so that an attempt at a second derivative reaches `backward`, and fails there.
    """

    @staticmethod
    def forward(call: _LayerCall, dx: torch.Tensor, *tensors: Any) -> tuple[torch.Tensor, ...]:
        return call.vector_gradients(dx)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> None:
        raise RuntimeError("the solution of a cone program cannot be differentiated twice")

    @staticmethod
    def vmap(info: Any, in_dims: Any, call: _LayerCall, dx: torch.Tensor, *tensors: Any) -> Any:
        """Solve once for each slice of dx along its mapped axis. Return the outputs, and the mapped axis of each.

        `in_dims` has the mapped axis of each argument of `forward`. Only that of dx, the second, is supported.
        """
        outputs = [_VectorGradients.apply(call, one_dx, *tensors) for one_dx in dx.unbind(in_dims[1])]
        dq, db, x, y = zip(*outputs, strict=True)
        # x and y do not depend on dx, so they have no mapped axis.
        return (torch.stack(dq), torch.stack(db), x[0], y[0]), (0, 0, None, None)


class _Solve(torch.autograd.Function):
    """The layer, (call, dtype, q, A, b, P) ↦ x, with None in place of any data that is not a tensor."""

    @staticmethod
    def forward(call: _LayerCall, dtype: torch.dtype, *tensors: Any) -> torch.Tensor:
        return call.solve(tensors, dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call, _, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, dx: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        """Return a gradient, or None, for each argument of `forward`, by the formulas of the module's docstring."""
        q, A, b, P = ctx.saved_tensors
        dq, db, x, y = _VectorGradients.apply(ctx.call, dx, q, A, b, P)
        needs_q, needs_A, needs_b, needs_P = ctx.needs_input_grad[2:]
        return (
            None,  # call
            None,  # dtype
            _vector_gradient(q, dq) if needs_q else None,
            _matrix_gradient(A, (y, dq), (-db, x)) if needs_A else None,
            _vector_gradient(b, db) if needs_b else None,
            _matrix_gradient(P, (0.5 * x, dq), (dq, 0.5 * x)) if needs_P else None,
        )


def _common_device(tensors: Collection[torch.Tensor]) -> torch.device:
    """Return the one device that holds these tensors, or PyTorch's default if there are none."""
    devices = {tensor.device for tensor in tensors}
    if len(devices) > 1:
        raise ValueError(f"q, A, b and P must be on one device, but are on {sorted(map(str, devices))}")
    return devices.pop() if devices else torch.get_default_device()


def _common_dtype(tensors: Collection[torch.Tensor]) -> torch.dtype:
    """Return the widest floating-point type among these tensors, or float64 if there is none."""
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    return reduce(torch.promote_types, dtypes) if dtypes else torch.float64


def solve(q: Any, A: Any, b: Any, cones: Cones, P: Any = None, **settings: Any) -> torch.Tensor:
    """Return the x that minimises ½x'Px + q'x subject to Ax + s = b with s in `cones`, differentiable in q, A, b and P.

    Parameters
    ----------
    q, A, b, P : tensors of shapes (n,), (m, n), (m,) and (n, n)
        Each may have a leading batch axis, and may instead be a constant in any form that `gpusocp.solve_batch` takes.
        A and P may be sparse tensors. P is optional, and of a tensor P only the symmetric part counts.
    cones : Cones
        The cones of every problem.
    **settings
        As for `gpusocp.solve_batch`.

    Returns
    -------
    torch.Tensor
        x, with a batch axis if any argument has one, on the device of the tensors and in their type. The arithmetic is
        float64. Where x has no derivative, the backward pass gives least-squares values and a
        `NotDifferentiableWarning`. It cannot be differentiated twice.

    Raises
    ------
    ValueError
        If the data is faulty, or a problem's status is not `optimal`. The message names its index.
    KeyboardInterrupt
        After Ctrl-C, so that a training loop does not take it for a problem without a solution.

    Examples
    --------
    Minimise q'x over the unit disc, where x = −q/‖q‖:

    >>> import torch
    >>> from gpusocp import Cones
    >>> from gpusocp.interfaces.torch import solve
    >>> q = torch.tensor([-3.0, -4.0], requires_grad=True)
    >>> x = solve(q, [[0, 0], [-1, 0], [0, -1]], [1, 0, 0], Cones(soc=[3]))
    >>> x[0].backward()
    >>> print(x.detach().numpy().round(3), q.grad.numpy().round(3))
    [0.6 0.8] [-0.128  0.096]
    """
    tensors = []
    constants = []
    for name, value in zip(_DATA_NAMES, (q, A, b, P), strict=True):
        # A list counts as a constant, so its tensors would silently get no gradient.
        # Its parts may be numbers or arrays, which have no `requires_grad`.
        if isinstance(value, list | tuple) and any(getattr(part, "requires_grad", False) for part in value):
            raise TypeError(f"{name} is a list of tensors that need gradients; join them with torch.stack")
        is_tensor = isinstance(value, torch.Tensor)
        tensors.append(value if is_tensor else None)
        constants.append(None if is_tensor else value)
    given_tensors = [tensor for tensor in tensors if tensor is not None]
    call = _LayerCall(constants, cones, settings, _common_device(given_tensors))
    return _Solve.apply(call, _common_dtype(given_tensors), *tensors)
