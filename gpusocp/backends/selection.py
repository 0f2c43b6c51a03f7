"""Loading a back end, choosing one for `backend="auto"`, and saying why one cannot run.

`auto` leaves data that is on a GPU there. It sends host data to a GPU if the cost model of `rates` predicts that this
is faster, with the upload and the start of CUDA included. On the CPU it takes Numba, except that small work runs on
NumPy while Numba's kernels are still to be compiled. A function that chooses also returns a note for the result's
message, which is empty unless a GPU was passed over because it is broken or full.

A `WorkEstimate` describes a solve by the stored `entries` of its matrices, the `flops` to form and factor one Newton
matrix (0 if it is matrix-free), and the `pairs` of products with A and A' that a matrix-free solve takes. A scan is one
pass of a model, such as the Lasso, over all its data. `work.seconds(rates)` is the predicted time, upload included, on
one core (`CPU_CORE`), on a host of eight (`CPU_HOST`) or on a GPU.

`current_call()` is the state of the public call in progress. If the GPU runs out of memory, that call is repeated with
`device_is_full` set, provided that `auto` chose the GPU (`can_leave_device`) and that the caller's data is not there
(`has_device_data`). If it `uses_device`, CuPy's cached memory may be released when it ends.
"""

from __future__ import annotations

from copy import copy
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any, NamedTuple

from .calls import FULL_DEVICE_NOTE, add_note, current_call, is_out_of_device_memory, run_uncompiled, uncompiled_seconds
from .compilation import compiling, numba_cache_is_filled
from .numpy.backend import NumpyBackend
from .protocol import Backend
from .rates import A100, CPU_CORE, CPU_HOST, DEVICE_START_SECONDS, FLOAT_BYTES, TYPICAL_PRODUCT_PAIRS, WorkEstimate

BACKEND_NAMES = ("numpy", "numba", "cupy")
# While Numba's cache is empty, work of up to this many seconds runs on NumPy, which takes about twice as long.
SMALL_SECONDS = 0.5
# That ends when the process has spent this long on NumPy. By then compiling is likely to pay, and later runs reuse it.
PATIENT_SECONDS = 3.0
# A model passes over its data about this often.
TYPICAL_SCANS = 10
# A model's data, or its working set, goes to a device only if that has room for this many copies.
DEVICE_COPIES = 2
DATA_ON_HOST_NOTE = "Scanned the data on the CPU because the GPU has no room for it."
SUBPROBLEM_ON_HOST_NOTE = "Solved a subproblem on the CPU because the GPU had no room for it."
# The name for the CuPy back end before cuBLAS and cuSOLVER have been loaded and tried. A scan needs neither.
_GPU_KERNELS = "cupy kernels"
_REMEDIES = {
    "numba": "install the 'cpu' extra of gpusocp",
    "cupy": "it needs an NVIDIA driver and the 'cuda12' or 'cuda13' extra of gpusocp; run `gpusocp doctor`",
}


class BackendUnavailable(RuntimeError):
    """A back end was asked for by name and cannot run here. The message gives the reason and what to install."""


class BackendReport(NamedTuple):
    """Whether a back end can run on this machine."""

    name: str
    available: bool
    reason: str  # why it cannot run and what to do, or empty
    description: str  # its versions and device, or empty if it cannot run


# For each name that has been tried, the back end or the reason why it cannot run.
_probed: dict[str, Backend | str] = {}
# For each name, the copy of the back end that `auto` hands out.
_automatic: dict[str, Backend] = {}
# Whether `_is_compiled` has once been true, after which it stays so.
_has_compiled = False


def _construct(name: str) -> Backend:
    """Import and start a back end, raising whatever that raises. The imports are late because they are optional.

    "cupy" is the same object as `_GPU_KERNELS`, once its cuBLAS and cuSOLVER have passed a trial.
    """
    if name == _GPU_KERNELS:
        from .cupy.backend import CupyBackend

        return CupyBackend()
    if name == "cupy":
        gpu: Any = _probed.get(_GPU_KERNELS)
        # A string records an earlier failure. The start is then tried again, and raises if it still fails.
        if gpu is None or isinstance(gpu, str):
            gpu = _construct(_GPU_KERNELS)
            _probed[_GPU_KERNELS] = gpu
        gpu.try_libraries()
        return gpu
    if name == "numba":
        from .numba.backend import NumbaBackend

        return NumbaBackend()
    return NumpyBackend()


def _load(name: str) -> Backend | str:
    """Return the back end, or the reason why it cannot run.

    Each is tried once. That counts as time `compiling`, which is left out of time limits. Returning a GPU's back
    end marks the current call as one that `uses_device`.
    """
    if name not in _probed:
        try:
            with compiling:
                _probed[name] = _construct(name)
        except Exception as error:  # a broken install can fail with any exception
            reason = f"{type(error).__name__}: {error}"
            # A lack of memory is not remembered, since there may be room next time.
            if isinstance(error, MemoryError) or is_out_of_device_memory(error):
                return reason
            _probed[name] = reason
    backend = _probed[name]
    if not isinstance(backend, str) and backend.on_device:
        current_call().uses_device = True
    return backend


def forget_backends() -> None:
    """Try each back end afresh when it is next asked for."""
    _probed.clear()
    _automatic.clear()


def describe_backends() -> list[BackendReport]:
    """Try every back end, and report its versions or why it cannot run. Only the GPU's has a `describe` of its own."""
    reports = []
    for name in BACKEND_NAMES:
        backend = _load(name)
        if isinstance(backend, str):
            reports.append(BackendReport(name, available=False, reason=f"{backend}: {_REMEDIES[name]}", description=""))
        else:
            description = backend.describe() if hasattr(backend, "describe") else f"{name} {version(name)}"
            reports.append(BackendReport(name, available=True, reason="", description=description))
    return reports


def get_backend(name: str) -> Backend:
    """Return the back end with one of the `BACKEND_NAMES`, or raise `BackendUnavailable`."""
    backend = _load(name)
    if isinstance(backend, str):
        raise BackendUnavailable(f"the {name} back end cannot run ({backend}): {_REMEDIES[name]}")
    return backend


def _as_automatic(backend: Backend) -> Backend:
    """Return a shallow copy of the back end with `is_automatic` set, which lets later phases run elsewhere."""
    if backend.name not in _automatic:
        _automatic[backend.name] = copy(backend)
        _automatic[backend.name].is_automatic = True
    return _automatic[backend.name]


def _is_compiled() -> bool:
    """Whether to treat Numba's kernels as compiled: they are in its cache, or compiling them has become worthwhile."""
    global _has_compiled
    if not _has_compiled:
        # `uncompiled_seconds` is how long this process has run on NumPy in order not to compile.
        _has_compiled = uncompiled_seconds() > PATIENT_SECONDS or numba_cache_is_filled()
    return _has_compiled


def host_backend(work: WorkEstimate) -> Backend:
    """Return the CPU back end that `auto` takes: Numba, unless it cannot run or small work would have to compile it."""
    # The time is for one core, since those are the rates of the NumPy back end.
    if work.seconds(CPU_CORE) <= SMALL_SECONDS and not _is_compiled():
        run_uncompiled()  # counts this call's time towards `PATIENT_SECONDS`
        return _as_automatic(get_backend("numpy"))
    numba_backend = _load("numba")
    return _as_automatic(get_backend("numpy") if isinstance(numba_backend, str) else numba_backend)


def _load_device(name: str = "cupy") -> tuple[Backend | None, str]:
    """Return the GPU's back end for `auto` and no note, or None and a note that says why it cannot run."""
    gpu = _load(name)
    if isinstance(gpu, str):
        return None, f"Ran on the CPU because CuPy cannot run ({gpu})."
    return _as_automatic(gpu), ""


def _seconds_to_beat(work: WorkEstimate) -> float:
    """Return the time that a GPU must beat: the CPU's, less the time to start CUDA if that has not been done yet."""
    has_started = _GPU_KERNELS in _probed and not isinstance(_probed[_GPU_KERNELS], str)
    return work.seconds(CPU_HOST) - (0.0 if has_started else DEVICE_START_SECONDS)


def _cupy_installed() -> bool:
    try:
        return find_spec("cupy") is not None
    except (ImportError, ValueError):
        return True  # it is present but broken, and loading it will say how


def device_may_win(work: WorkEstimate) -> bool:
    """Whether CuPy is installed and the best GPU, an A100, would beat the CPU. It imports nothing."""
    return work.seconds(A100) < _seconds_to_beat(work) and _cupy_installed()


def _has_room(backend: Backend, needed_bytes: float) -> bool:
    return not needed_bytes or needed_bytes <= backend.free_bytes()


def _cheapest(work: WorkEstimate, needed_bytes: float = 0.0, no_room_note: str = "") -> tuple[Backend, str]:
    """Return the fastest back end for work whose data is on the host, and a note.

    A GPU needs `needed_bytes` free. If that alone rules it out, the note is `no_room_note`. The time is estimated first
    for the best GPU, so that CUDA is started only if it may pay, and then for the one that is really there.
    """
    call = current_call()
    if call.device_is_full:  # the call is being repeated after the GPU ran out of memory
        return host_backend(work), FULL_DEVICE_NOTE
    if not device_may_win(work):
        return host_backend(work), ""
    # This is taken first, because loading the back end starts CUDA, whose cost would then be left out.
    seconds_to_beat = _seconds_to_beat(work)
    gpu, note = _load_device()
    if gpu is None or work.seconds(gpu.rates) >= seconds_to_beat:
        return host_backend(work), note
    if not _has_room(gpu, needed_bytes):
        return host_backend(work), no_room_note
    call.can_leave_device = True  # allows that repeat, unless the caller's data is on the device
    return gpu, note


def select_backend(
    name: str, entries: float, device_input: bool = False, flops: float = 0.0, pairs: float = TYPICAL_PRODUCT_PAIRS
) -> tuple[Backend, str]:
    """Return the back end for a whole solve, and a note if `auto` passed over a GPU that is broken or full.

    `name` is the caller's setting, and `device_input` says whether the data is on a GPU, where it then stays.
    `entries`, `flops` and `pairs` are those of the solve's `WorkEstimate`.
    """
    current_call().has_device_data |= device_input
    if name != "auto":
        return get_backend(name), ""
    work = WorkEstimate(entries, flops=flops, pairs=pairs)
    if not device_input:
        return _cheapest(work)
    gpu, note = _load_device()
    if gpu is None:
        return host_backend(work), note
    return gpu, note


def scan_backend(
    name: str, entries: float, device_input: bool, scans: float = 0.0, entry_bytes: int = FLOAT_BYTES
) -> tuple[Backend, str]:
    """Return the back end that scans a model's data of this many `entries`, and a note as `select_backend` does.

    With `auto`, data on a GPU (`device_input`) is scanned there. Host data moves only if the expected number of `scans`
    pays for the upload and the GPU has room, so with `scans` = 0 it never does. An entry takes `entry_bytes` there.
    """
    current_call().has_device_data |= device_input
    if name != "auto":
        return get_backend(name), ""
    note = ""
    if device_input:
        gpu, note = _load_device(_GPU_KERNELS)
        if gpu is not None:
            return gpu, note
    elif scans:
        work = WorkEstimate(entries, scans=scans, entry_bytes=entry_bytes)
        # `_cheapest` tests this too. Testing first leaves data that stays on the host to the estimate below.
        if device_may_win(work):
            return _cheapest(work, needed_bytes=DEVICE_COPIES * entry_bytes * entries, no_room_note=DATA_ON_HOST_NOTE)
    # The data is scanned on the host, where the work only decides whether compiling Numba's kernels pays. A pair of
    # products reads the data twice, so it costs about two scans.
    return host_backend(WorkEstimate(entries, pairs=TYPICAL_SCANS / 2)), note


def scanning_device() -> Backend:
    """Return the CuPy back end for scanning data that is on a GPU, without loading cuBLAS or cuSOLVER.

    If it cannot run, `get_backend` tries once more and raises `BackendUnavailable` with the reason.
    """
    gpu = _load(_GPU_KERNELS)
    return get_backend("cupy") if isinstance(gpu, str) else gpu


def subproblem_backend(
    backend: Backend,
    entries: float,
    flops: float = 0.0,
    pairs: float = TYPICAL_PRODUCT_PAIRS,
    solves: int = 1,
    needed_bytes: float | None = None,
) -> Backend:
    """Return where a model that scans on `backend` should hold its working set's problem, to solve it `solves` times.

    If the caller named `backend`, that is the answer unless it lacks room. If `auto` chose it, the choice is made anew
    for the smaller problem, whose `WorkEstimate` has these `entries`, `flops` and `pairs`. A GPU must have
    `needed_bytes` free, by default for `DEVICE_COPIES` in float64. If it has not, the result's message says so.
    """
    work = WorkEstimate(entries, flops=flops, pairs=pairs, repeats=solves)
    if needed_bytes is None:
        needed_bytes = FLOAT_BYTES * DEVICE_COPIES * entries
    if not backend.is_automatic:
        if _has_room(backend, needed_bytes):
            return backend
        add_note(SUBPROBLEM_ON_HOST_NOTE)
        return host_backend(work)
    cheapest, note = _cheapest(work, needed_bytes, no_room_note=SUBPROBLEM_ON_HOST_NOTE)
    if note:
        add_note(note)
    return cheapest
