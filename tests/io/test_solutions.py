"""Saved solutions: exact, strict, atomic and never unpickled."""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpusocp import Cones, Problem, enclosing_ball, lasso, solve
from gpusocp.io import load_warm_start, save_solution, source
from gpusocp.io.atomic import atomic_write
from gpusocp.io.solutions import _load_record, solution_record

HEAD = {"format": "gpusocp-solution", "version": 1, "kind": "ball", "status": "optimal"}
# The unit disc, with one row that constrains nothing.
PROBLEM = Problem([-3, -4], [[1, 0], [0, 0], [-1, 0], [0, -1]], [np.inf, 1, 0, 0], Cones(nonneg=1, soc=[3]))


@pytest.mark.parametrize("name", ["saved.json", "saved.NPZ"])
def test_round_trip_is_exact(tmp_path, name):
    result = solve(PROBLEM)
    save_solution(tmp_path / name, result)
    x, y = load_warm_start(tmp_path / name)
    assert_array_equal(np.r_[x, y], np.r_[result.x, result.y])
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("suffix", ["json", "npz"])
@pytest.mark.parametrize(
    ("kind", "start", "solve_today"),
    [
        ("conic", [1, 0.6, 0.8], lambda: solve(PROBLEM)),
        ("ball", [1, 2], lambda: enclosing_ball([[0, 2], [2, 2]])),
        ("lasso", [2, 0], lambda: lasso(np.eye(2), [1, 2], 1.0)),
    ],
)
def test_files_written_by_the_first_release_open(suffix, kind, start, solve_today):
    """The command line of commit e9c4f6e wrote these files. Never write them again."""
    path = Path(__file__).parent / "released" / f"{kind}.{suffix}"
    loaded = load_warm_start(path, kind)
    assert_allclose(loaded[0] if kind == "conic" else loaded, start, atol=1e-5)
    stored = json.loads(path.with_suffix(".json").read_text())
    if kind == "conic":
        assert_array_equal(loaded[1], stored["y"])
    assert set(_load_record(path)) == set(stored)
    assert set(stored) - {"names", "square_root"} <= set(solution_record(solve_today()))


def test_json_is_strict(tmp_path):
    save_solution(tmp_path / "saved.json", solve(PROBLEM))
    record = json.loads((tmp_path / "saved.json").read_text(), parse_constant=pytest.fail)
    assert (record["version"], record["s"][0]) == (1, "Infinity")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "saved").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "saved") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_link_and_the_permissions_survive(tmp_path):
    (tmp_path / "saved").touch(0o600)
    (tmp_path / "link").symlink_to("saved")
    with atomic_write(tmp_path / "link") as file:
        file.write(b"new")
    assert (tmp_path / "saved").read_text() == "new"
    assert (tmp_path / "saved").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ([1, 2], "not a solution"),
        (HEAD | {"version": 2}, "version '2'"),
        (HEAD | {"kind": "lasso"}, "kind 'lasso', not ball"),
        (HEAD | {"status": "primal_infeasible"}, "certificate"),
        (HEAD, "center is missing"),
        (HEAD | {"center": [1, "NaN"]}, "center must hold real numbers"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, record, message):
    (tmp_path / "saved").write_text(json.dumps(record))
    with pytest.raises(ValueError, match=message):
        load_warm_start(tmp_path / "saved", "ball")


def test_npz_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "saved.npz", **HEAD, center=np.array([1.0, None]))
    with pytest.raises(ValueError, match="allow_pickle"):
        load_warm_start(tmp_path / "saved.npz")


def test_truncated_and_inflating_archives_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "saved.npz"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("center.npy", bytes(2 << 20))
    monkeypatch.setattr(source, "ALWAYS_ALLOWED_UNPACKED_BYTES", 1 << 20)
    with pytest.raises(ValueError, match="expands beyond 1 MiB"):
        load_warm_start(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="truncated or corrupt"):
        load_warm_start(path)
