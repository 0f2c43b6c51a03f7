"""Choosing a back end, and saying why one cannot run."""

from __future__ import annotations

from copy import copy
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any, NamedTuple

from .calls import FULL_DEVICE_NOTE, add_note, current_call, is_out_of_device_memory, run_uncompiled, uncompiled_seconds
from .compilation import compiling, numba_cache_is_filled
from .numpy.backend import NumpyBackend
from .protocol import Backend
from .rates import A100, CPU_CORE, CPU_HOST, DEVICE_START_SECONDS, TYPICAL_PRODUCT_PAIRS, WorkEstimate

BACKEND_NAMES = ("numpy", "numba", "cupy")
# While Numba's cache is empty, work of up to this many seconds runs on NumPy, which takes about twice as long...
SMALL_SECONDS = 0.5
# ...until the process has spent this long there. By then compiling is likely to pay, and it is done once for all runs.
PATIENT_SECONDS = 3.0
# A model passes over its data about this often.
SCANS = 10
# A model's data, or its working set, goes to a device only if that has room for this many copies.
COPIES = 2
# The CuPy back end before cuBLAS and cuSOLVER have been loaded and tried, which is all that a scan needs.
_GPU_KERNELS = "cupy kernels"
_REMEDIES = {
    "numba": "install the 'cpu' extra of gpusocp",
    "cupy": "it needs an NVIDIA driver and the 'cuda12' or 'cuda13' extra of gpusocp; run `gpusocp doctor`",
}


class BackendUnavailable(RuntimeError):
    """A back end was asked for by name and cannot run here."""


class BackendReport(NamedTuple):
    name: str
    available: bool
    reason: str  # why it cannot run and what to do, or empty
    description: str  # versions and device, or empty if it cannot run


_probed: dict[str, Backend | str] = {}
_automatic: dict[str, Backend] = {}
_has_compiled = False


def _construct(name: str) -> Backend:
    if name == _GPU_KERNELS:
        from .cupy.backend import CupyBackend

        return CupyBackend()
    if name == "cupy":
        gpu: Any = _probed.get(_GPU_KERNELS)
        gpu = _probed[_GPU_KERNELS] = _construct(_GPU_KERNELS) if gpu is None or isinstance(gpu, str) else gpu
        gpu.try_libraries()
        return gpu
    if name == "numba":
        from .numba.backend import NumbaBackend

        return NumbaBackend()
    return NumpyBackend()


def _load(name: str) -> Backend | str:
    """Return the back end, or the reason it cannot run. A broken install can fail with any exception."""
    if name not in _probed:
        try:
            with compiling:
                _probed[name] = _construct(name)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            if isinstance(error, MemoryError) or is_out_of_device_memory(error):
                return reason  # not remembered: a full device may have room next time
            _probed[name] = reason
    return _probed[name]


def forget_backends() -> None:
    """Probe each back end afresh when it is next asked for."""
    _probed.clear()
    _automatic.clear()


def describe_backends() -> list[BackendReport]:
    """Try every back end."""
    reports = []
    for name in BACKEND_NAMES:
        backend = _load(name)
        if isinstance(backend, str):
            reports.append(BackendReport(name, False, f"{backend}: {_REMEDIES[name]}", ""))
        else:
            description = backend.describe() if hasattr(backend, "describe") else f"{name} {version(name)}"
            reports.append(BackendReport(name, True, "", description))
    return reports


def get_backend(name: str) -> Backend:
    backend = _load(name)
    if isinstance(backend, str):
        raise BackendUnavailable(f"the {name} back end cannot run ({backend}): {_REMEDIES[name]}")
    return backend


def _as_automatic(backend: Backend) -> Backend:
    if backend.name not in _automatic:
        _automatic[backend.name] = copy(backend)
        _automatic[backend.name].is_automatic = True
    return _automatic[backend.name]


def _is_compiled() -> bool:
    global _has_compiled
    _has_compiled = _has_compiled or uncompiled_seconds() > PATIENT_SECONDS or numba_cache_is_filled()
    return _has_compiled


def host_backend(work: WorkEstimate) -> Backend:
    """Return the CPU back end that `auto` takes for this work."""
    if work.seconds(CPU_CORE) <= SMALL_SECONDS and not _is_compiled():
        run_uncompiled()
        return _as_automatic(get_backend("numpy"))
    compiled = _load("numba")
    return _as_automatic(get_backend("numpy") if isinstance(compiled, str) else compiled)


def _load_device(name: str = "cupy") -> tuple[Backend | None, str]:
    gpu = _load(name)
    if isinstance(gpu, str):
        return None, f"Ran on the CPU because CuPy cannot run ({gpu})."
    return _as_automatic(gpu), ""


def _seconds_to_beat(work: WorkEstimate) -> float:
    """Return the time on the CPU, less that of starting CUDA unless it runs already, as it does for data on a GPU."""
    has_started = not isinstance(_probed.get(_GPU_KERNELS, ""), str)
    return work.seconds(CPU_HOST) - (0.0 if has_started else DEVICE_START_SECONDS)


def device_may_win(work: WorkEstimate) -> bool:
    """Whether CuPy is installed and the best GPU would beat the CPU. It imports nothing."""
    return work.seconds(A100) < _seconds_to_beat(work) and _cupy_installed()


def _has_room(backend: Backend, needed_bytes: float) -> bool:
    return not needed_bytes or needed_bytes <= backend.free_bytes()


def _cheapest(work: WorkEstimate, needed_bytes: float = 0.0) -> tuple[Backend, str]:
    """Place work whose data is on the host."""
    to_beat, call, note = _seconds_to_beat(work), current_call(), ""
    if call.device_is_full:
        note = FULL_DEVICE_NOTE
    elif device_may_win(work):
        gpu, note = _load_device()
        if gpu is not None and work.seconds(gpu.rates) < to_beat and _has_room(gpu, needed_bytes):
            call.can_leave_device = True
            return gpu, note
    return host_backend(work), note


def select_backend(
    name: str, entries: float, device_input: bool = False, flops: float = 0.0, pairs: float = TYPICAL_PRODUCT_PAIRS
) -> tuple[Backend, str]:
    """Return the back end for a whole solve, and a note if `auto` passed over a GPU that is broken or full.

    Data on a GPU stays there. `WorkEstimate` explains `entries`, `flops` and `pairs`.
    """
    if name != "auto":
        return get_backend(name), ""
    work = WorkEstimate(entries, flops, pairs)
    if not device_input:
        return _cheapest(work)
    gpu, note = _load_device()
    return gpu or host_backend(work), note


def scan_backend(name: str, entries: float, device_input: bool, scans: float = 0.0) -> tuple[Backend, str]:
    """As `select_backend`, for data that is only scanned. Host data moves only if the `scans` to come pay for that."""
    if name != "auto":
        return get_backend(name), ""
    gpu, note = None, ""
    if device_input:
        gpu, note = _load_device(_GPU_KERNELS)
    elif scans and device_may_win(work := WorkEstimate(entries, scans=scans)):
        gpu, note = _cheapest(work, 8 * COPIES * entries)
    return gpu or host_backend(WorkEstimate(entries, pairs=SCANS / 2)), note


def scanning_device() -> Backend:
    """Return the CuPy back end for a tile that lies on a GPU."""
    gpu = _load(_GPU_KERNELS)
    return get_backend("cupy") if isinstance(gpu, str) else gpu


def subproblem_backend(
    backend: Backend, entries: float, flops: float = 0.0, pairs: float = TYPICAL_PRODUCT_PAIRS, solves: int = 1
) -> Backend:
    """Return where a model that scans on `backend` should hold a smaller problem, and solve it `solves` times.

    That is `backend` itself if the caller named it and it has room. `WorkEstimate` explains the other arguments.
    """
    work, needed_bytes = WorkEstimate(entries, flops, pairs, repeats=solves), 8 * COPIES * entries
    if not backend.is_automatic:
        return backend if _has_room(backend, needed_bytes) else host_backend(work)
    cheapest, note = _cheapest(work, needed_bytes)
    if note:
        add_note(note)
    return cheapest


def _cupy_installed() -> bool:
    try:
        return find_spec("cupy") is not None
    except (ImportError, ValueError):
        return True  # present but broken: loading it will say how
