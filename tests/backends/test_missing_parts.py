"""Optional packages that are absent or broken."""

import sys
from types import ModuleType, SimpleNamespace

import pytest

from gpusocp.backends import scan, selection, to_host_or_device
from gpusocp.backends.calls import CallState, add_note, current_call
from gpusocp.backends.cupy import cudss
from gpusocp.backends.numpy.scan import NumpyScan


def test_a_device_array_needs_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ImportError, match="'cuda12' or 'cuda13' extra"):
        to_host_or_device([1.0], device=True)


@pytest.mark.parametrize(
    ("name", "is_installed"), [("cupy", selection._cupy_installed), ("nvmath", cudss.is_installed)]
)
def test_a_broken_package_counts_as_installed_so_that_its_error_is_shown(monkeypatch, name, is_installed):
    monkeypatch.setitem(sys.modules, name, ModuleType(name))
    assert getattr(is_installed, "__wrapped__", is_installed)()


def test_a_worker_without_numba_scans_with_numpy(monkeypatch):
    def unavailable(name):
        raise selection.BackendUnavailable(name)

    monkeypatch.setattr(scan, "get_backend", unavailable)
    assert type(scan.ScanDispatcher("numba", is_remote=True).host()) is NumpyScan


def test_a_note_is_given_once(monkeypatch):
    call = CallState()
    monkeypatch.setattr("gpusocp.backends.calls.current_call", lambda: call)
    for _ in range(2):
        add_note("The GPU was full.")
    assert call.notes == ["The GPU was full."] and current_call().notes == []


def test_a_model_that_passes_over_a_full_gpu_says_so(monkeypatch):
    call = CallState()
    call.device_is_full = True
    for module in ("calls", "selection"):
        monkeypatch.setattr(f"gpusocp.backends.{module}.current_call", lambda: call)
    assert not selection.subproblem_backend(SimpleNamespace(is_automatic=True), 10).on_device
    assert call.notes == [selection.FULL_DEVICE_NOTE]
