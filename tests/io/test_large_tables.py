"""Text tables of many blocks, which the libraries parse, must read exactly as small ones do."""

import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpusocp.io import source
from gpusocp.io.tables import read_table
from gpusocp.io.tables.text import body, parsers, rows

COUNT = 400
VALUES = np.random.default_rng(0).standard_normal((COUNT, 3)) * [1, 1e5, 1e-7]
LINES = ["x,name,y,z", *(f"{x!r},row {at},{y!r},{z!r}" for at, (x, y, z) in enumerate(VALUES.tolist()))]
CSV = "\n".join(LINES) + "\n"


@pytest.fixture(params=["arrow", "arrow in threads", "numpy"])
def read(request, tmp_path, monkeypatch):
    """A function that reads a table in small blocks. `read.slow_rows` counts the rows that were parsed cell by cell."""
    if request.param == "numpy":
        monkeypatch.setitem(sys.modules, "pyarrow.csv", None)
    monkeypatch.setattr(parsers.BlockParser, "threads", 2 if "threads" in request.param else 1)
    monkeypatch.setattr(source, "CHUNK_BYTES", 1001)
    monkeypatch.setattr(parsers, "MIN_ARROW_CHARACTERS", 0)
    monkeypatch.setattr(body, "MIN_ARROW_CHARACTERS", 0)
    for name, value in {"HEAD_CHARACTERS": 300, "TAIL_CHARACTERS": 100}.items():
        monkeypatch.setattr(rows, name, value)
    by_cells = body.BodyReader._row_values

    def counted(*arguments, **keywords):
        write_and_read.slow_rows += 1
        return by_cells(*arguments, **keywords)

    def write_and_read(content, column=None, ignore=("name",)):
        write_and_read.slow_rows = 0
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / "data", column, ignore)

    monkeypatch.setattr(body.BodyReader, "_row_values", counted)
    return write_and_read


SPELLINGS = {
    "clean": CSV,
    "crlf-utf16": CSV.replace("\n", "\r\n").encode("utf-16"),
    "doubled-cr": CSV.replace("\n", "\r\r\n"),
    "only-cr": CSV.replace("\n", "\r"),
    "accents": CSV.replace("row", "größe"),
    "late-code-page": CSV.replace("row 300", "größe").encode("cp1252"),
    "european": CSV.replace(",", ";").replace(".", ",").replace("row", "r."),
    "quoted": "".join('"' + line.replace(",", '","').replace("row", "a,b") + '"\n' for line in LINES),
    "aligned": CSV.replace("row ", "r").replace(",", "   "),
    "margin": CSV.replace("\n", ",,\n"),
    "double-spaced": CSV.replace("\n", "\n\n"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_library_parses_each_spelling_exactly(read, name):
    found = read(SPELLINGS[name], "y")
    assert_array_equal(found.matrix, VALUES[:, ::2])
    assert_array_equal(found.column, VALUES[:, 1])
    assert read.slow_rows < 15


def test_truth_values_and_whole_numbers(read):
    found = read("name,a,b\n" + "a.b,True,7\nc,false,8\n" * COUNT)
    assert_array_equal(found.matrix, [[1, 7], [0, 8]] * COUNT)
    assert read.slow_rows < 50


def test_a_late_cell_decides_the_decimal_mark(read):
    found = read("name;a\n" + "r;1\n" * COUNT + "r;1.234\n" * COUNT + "r;0,5\n" * COUNT)
    assert_array_equal(found.matrix[:, 0], np.repeat([1, 1234, 0.5], COUNT))


def test_line_breaks_in_cells_cross_the_ends_of_blocks(read):
    assert_array_equal(read(CSV.replace(",row ", ',"a\nb\n",').replace('",', '"')).matrix, VALUES)


def test_a_stray_quotation_mark_loses_no_row(read):
    assert_array_equal(read(CSV.replace("row 200", '5" pipe')).matrix, VALUES)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,r,2,3,4", "line 201 has 5 columns"),
        ("1,r,2", "line 201, column 4 .* is empty"),
        ("1,r,nan,3", "line 201, column 3 .*'nan'"),
        ("1,r,1_0,3", "line 201, column 3 .*'1_0'"),
        ("1,r,0x10,3", "line 201, column 3 .*'0x10'"),
        ('1,"r,2,3', "line 201: .*quotation mark"),
    ],
)
def test_a_fault_in_the_middle_names_its_line(read, line, message):
    with pytest.raises(ValueError, match=message):
        read("\n".join([*LINES[:200], line, *LINES[200:]]))


def test_notes_from_the_middle_and_the_end_name_their_lines(read):
    x, y, z = VALUES.sum(axis=0)
    found = read("\n".join([*LINES[:200], "# 1,r,2,3", *LINES[200:300], ",,,", *LINES[300:], f"{x},Total,{y},{z}"]))
    assert_array_equal(found.matrix, VALUES)
    assert [note.split()[1] for note in found.notes] == ["201", "302", "404"]


def test_the_table_is_not_held_twice(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.csv", None)
    monkeypatch.setattr(source, "CHUNK_BYTES", 1 << 15)
    (tmp_path / "data").write_text("id" + ",x" * 20 + "\n" + ("a" + ",0.123456789" * 20 + "\n") * 20_000)
    tracemalloc.start()
    try:
        matrix = read_table(tmp_path / "data", "-1", ["id"]).matrix
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 1.6 * matrix.nbytes
