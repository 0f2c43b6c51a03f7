"""Choosing a back end, and saying why one cannot run."""

from __future__ import annotations

from importlib.metadata import version
from importlib.util import find_spec
from typing import NamedTuple

from .numpy.backend import NumpyBackend
from .placement import is_out_of_device_memory
from .protocol import Backend

BACKEND_NAMES = ("numpy", "numba", "cupy")
# A launch costs about as much as a CPU core spends on this many entries. An estimate: it has not been timed on a GPU.
MIN_GPU_ENTRIES = 200_000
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


def _construct(name: str) -> Backend:
    if name == "cupy":
        from .cupy.backend import CupyBackend

        return CupyBackend()
    if name == "numba":
        from .numba.backend import NumbaBackend

        return NumbaBackend()
    return NumpyBackend()


def _load(name: str) -> Backend | str:
    """Return the back end, or the reason it cannot run. A broken install can fail with any exception."""
    if name not in _probed:
        try:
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


def select_backend(name: str, entries: int, device_input: bool = False) -> tuple[Backend, str]:
    """Return the back end for a problem with this many data entries, and a note if `auto` passed over a broken GPU."""
    if name != "auto":
        return get_backend(name), ""
    note = ""
    if device_input or (entries >= MIN_GPU_ENTRIES and _cupy_installed()):
        gpu = _load("cupy")
        if not isinstance(gpu, str):
            return gpu, note
        note = f"Ran on the CPU because CuPy cannot run ({gpu})."
    cpu = _load("numba")
    return (get_backend("numpy") if isinstance(cpu, str) else cpu), note


def _cupy_installed() -> bool:
    try:
        return find_spec("cupy") is not None
    except (ImportError, ValueError):
        return True  # present but broken: loading it will say how
