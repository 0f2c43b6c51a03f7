"""MPS, QPS and LP files."""

import gzip
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpusocp
from tests.support.checks import data_file

# min x + 3y − 7 with 1 ≤ 2x + 4y ≤ 5 and x ≤ 2
MPS = """\
* a comment
NAME          small
ROWS
 N  cost
 L  room
COLUMNS
    x         cost      1              room      2
    y         cost      3              room      4
RHS
    rhs       room      5              cost      7
RANGES
    range     room      4
BOUNDS
 UP bound     x         2
ENDATA
"""
LP = """\
\\ a comment
Maximize
 gain: 4 x + y + [ -2 x^2 - 2 x*y - 2 y^2 ]/2 + 1
Subject To
 x + y <= 9
Bounds
 y free
End"""


def ending(section):
    """Return the `MPS` file with one more section at its end."""
    return MPS.replace("ENDATA", f"{section}\nENDATA")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content):
        (tmp_path / "model").write_bytes(content if isinstance(content, bytes) else content.encode())
        return gpusocp.read(tmp_path / "model")

    return write_and_read


@pytest.mark.parametrize(
    ("content", "objective", "x"),
    [
        (MPS, -6.5, [0.5, 0]),
        (gzip.compress(MPS.replace("\n", "\r\n").encode("utf-16")), -6.5, [0.5, 0]),
        (MPS.replace("ROWS", "OBJSENSE\n    MAX\nROWS"), -3.25, [0, 1.25]),
        (MPS.replace("ROWS", "OBJSENSE MAXIMIZE\nROWS"), -3.25, [0, 1.25]),
        ("*SENSE:Maximize\n" + MPS, -3.25, [0, 1.25]),
        (MPS.replace("x         2", "x         -1"), -5.75, [-1, 0.75]),
        (
            MPS.replace(" L  room", " L  room\n N  spare").replace("RANGES", "    rhs       spare     1\nRANGES"),
            -6.5,
            [0.5, 0],
        ),
        (ending("QUADOBJ\n x x 8\n x y 4\n y y 8"), -289 / 48, [1 / 12, 5 / 24]),
        (ending("QMATRIX\n x x 8\n x y 4\n y x 4\n y y 8"), -289 / 48, [1 / 12, 5 / 24]),
        (LP, 16 / 3, [7 / 3, -2 / 3]),
    ],
    ids=range(10),
)
def test_sense_constant_ranges_and_names_are_kept(read, content, objective, x):
    problem = read(content)
    result = gpusocp.solve(problem, backend="numpy")
    assert problem.names == ["x", "y"]
    assert result.objective == pytest.approx(objective)
    assert_allclose(result.x, x, atol=1e-5)


def test_names_with_spaces(read):
    assert read(MPS.replace("x  ", "x 1").replace("room", "ro m")).names == ["x 1", "y"]


def test_small_and_large_entries_are_kept_or_their_loss_is_told(read):
    problem = read(MPS.replace("room      2", "room      1e-11").replace("room      4\nRHS", "room      1e18\nRHS"))
    assert np.array_equal(problem.A[[0]].toarray(), [[1e-11, 1e18]])
    with pytest.warns(UserWarning, match="1e-12 or less"):
        read(MPS.replace("room      2", "room      1e-14"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ending(" BV bound     y"), "integer .*'y'"),
        (LP.replace("End", "General\n x\nEnd"), "integer .*'x'"),
        (ending("CSECTION k 0 QUAD\n x\n y"), r"line 15: conic sections \(CSECTION\)"),
        (ending("QCMATRIX room\n x x 1"), "quadratic constraints"),
        (LP.replace("x + y <=", "[ x^2 ] <="), "line 5: quadratic constraints"),
        (LP.replace("x + y <=", "x + y + 1 <="), "line 5: a constant on the left"),
        (MPS.replace("room      2", "rooom     2"), '"rooom" .* is not defined'),
        (MPS.replace("room      2", "room      2,5"), "2,5"),
        (MPS.replace("RHS\n", "    x         room      1\nRHS\n"), "same name"),
        (MPS.replace("ROWS", "OBJNAME\n cost\nROWS\n N other"), "first N row"),
        (MPS.replace("ENDATA", ""), "MPS file"),
    ],
    ids=range(11),
)
def test_nothing_is_passed_over(read, content, message):
    with pytest.raises(ValueError, match=f"model: .*{message}"):
        read(content)


def test_the_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(ImportError, match=r"gpusocp\[mps\]"):
        read(MPS)


@pytest.mark.parametrize("name", ["HS118", "HS35MOD", "QRECIPE"])
def test_a_public_file_has_the_value_of_its_twin(name):
    found, twin = (gpusocp.solve(gpusocp.read(data_file(f))) for f in (f"mps/{name}.qps", f"maros/{name}.mat"))
    assert found.objective == pytest.approx(twin.objective, rel=1e-6)
