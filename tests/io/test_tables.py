"""Data tables as people save them."""

import gzip
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpusocp.io.delimited import Dialect
from gpusocp.io.tables import NATURAL_TARGET, read_table

HEADER = "größe,width,price\n"
BODY = "1.5,2,1234.5\n-0.25,4,17\n3.125,6000,0.5\n"
CSV = HEADER + BODY
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
VALUES = np.array([[1.5, 2, 1234.5], [-0.25, 4, 17], [3.125, 6000, 0.5]])
LIBSVM = "# comment\n7 1:1.5 3:2\n\n-1\n0.5 2:-4\n"


@pytest.fixture
def table(tmp_path):
    def write_and_read(content, column=None, ignore=(), **dialect):
        path = tmp_path / "data.npy"
        if isinstance(content, np.ndarray):
            np.save(path, content)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, column, ignore, Dialect(**dialect))

    return write_and_read


SPELLINGS = {
    "clean": CSV,
    "bom-crlf": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf16-tabs": CSV.replace(",", "\t").encode("utf-16"),
    "utf16-unmarked": CSV.encode("utf-16-be"),
    "code-page": CSV.encode("cp1252"),
    "gzip": gzip.compress(CSV.encode()),
    "decimal-commas": EUROPEAN,
    "thousands-points": EUROPEAN.replace("1234", "1.234").replace("6000", "6.000"),
    "thousands-commas": CSV.replace("1234.5", '"1,234.5"').replace("6000", '"6,000"'),
    "excel-hint": "sep=;\n" + EUROPEAN,
    "title": "Survey of 2024\nExported,2024\n,,\n" + CSV,
    "blank-rows": "\n" + CSV.replace("\n", "\n\n , ,\n"),
    "stray-spaces": CSV.replace(",", " ,\u00a0 "),
    "aligned": CSV.replace(",", "   ").replace("\n", "\n  "),
    "margins": "".join(f",{line},\n" for line in CSV.split()),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CSV.split()),
    "savetxt": "# " + CSV.replace(",", " "),
    "unicode-minus": CSV.replace("-", "−"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_table(table, name):
    found = table(SPELLINGS[name], "Größe")
    assert_array_equal(found.column, VALUES[:, 0])
    assert_array_equal(found.matrix, VALUES[:, 1:])
    assert found.names == ["width", "price"]


@pytest.mark.parametrize("title", ["", "Survey\n", "# made by a script\n"])
def test_no_header(table, title):
    found = table(title + BODY)
    assert_array_equal(found.matrix, VALUES)
    assert found.names is None


def test_what_the_reader_decides_is_noted(table):
    assert table("Survey\n" + CSV, NATURAL_TARGET).notes == [
        "the target is column 3 ('price')",
        "line 1 is taken for a title",
    ]


@pytest.mark.parametrize("column", ["width", " WIDTH", "2", "-2"])
def test_columns_by_name_or_position(table, column):
    found = table(CSV, column, ignore=["1"])
    assert_array_equal(np.c_[found.column, found.matrix], VALUES[:, 1:])


@pytest.mark.parametrize(
    ("content", "options", "message", "remedy", "expected"),
    [
        ("id,x\na,1\nb,2\n", {}, r"line 2, column 1 \('id'\): 'a' .* --ignore 1", {"ignore": ["id"]}, [[1], [2]]),
        (",x\n0,1.5\n1,2\n", {}, "column 1 has no name", {"ignore": ["1"]}, [[1.5], [2]]),
        ("0,1\n1.5,2\n", {}, "--header or --no-header", {"header": True}, [[1.5, 2]]),
        ("0,1\n1.5,2\n", {}, "--header or --no-header", {"header": False}, [[0, 1], [1.5, 2]]),
        ("x,2020\n1,2\n", {}, "line 1, column 1: 'x' .* --header", {"header": True}, [[1, 2]]),
        ("1.234;2\n", {}, "line 1, column 1: '1.234' .* --decimal", {"decimal": ","}, [[1234, 2]]),
        ("2\t1,234\n", {}, "line 1, column 2: '1,234' .* --decimal", {"decimal": ","}, [[2, 1.234]]),
        ("x\n1,5\n2,25\n", {}, "line 2: '1,5' may be two columns", {"delimiter": ";"}, [[1.5], [2.25]]),
    ],
)
def test_an_ambiguity_is_refused_and_its_remedy_works(table, content, options, message, remedy, expected):
    with pytest.raises(ValueError, match=message):
        table(content, **options)
    assert_array_equal(table(content, **remedy).matrix, expected)


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (CSV.replace(",4,", ",,"), None, r"line 3, column 2 \('width'\) is empty"),
        (CSV.replace(",17", ""), None, "line 3, column 3 .* is empty"),
        (BODY.replace("1.5,2,1234.5", "1.5,,"), None, "line 1, column 2 is empty"),
        (BODY.replace("1.5,2,1234.5", "NA,NA,NA"), None, "line 1, column 1: 'NA'"),
        (CSV.replace("1.5,2,1234.5", "nan,nan,nan"), None, "line 2, column 1 .*'nan'"),
        (CSV.replace("-0.25", "#N/A"), None, "line 3, column 1 .*'#N/A'"),
        (CSV.replace("17", "1e999"), None, "line 3, column 3 .*not a finite number"),
        (CSV.replace("17", '"1\n7"'), None, "line 3, column 3"),
        (CSV.replace("17", "17,9"), None, "line 3 has 4 columns, but the table has 3"),
        (EUROPEAN.replace("0,5", "0.5"), None, "line 4, column 3 .*decimal mark"),
        (CSV + "Total,1,2\n", None, "line 5, column 1"),
        (HEADER, None, "no rows of numbers"),
        ("", None, "no rows of numbers"),
        (b"PK\x03\x04", None, "save the table as CSV"),
        (bytes(range(256)), None, "binary data"),
        (CSV, "cost", "no column named 'cost': the names are 'größe, width, price'"),
        (CSV, "0", "positions run from 1 to 3"),
        ("x,x\n1,2\n", "x", "columns 1 and 2 are all named 'x'"),
        ("1\n2\n", "1", "no column is left"),
        (LIBSVM.replace("2:-4", "2:x"), None, "line 5: '0.5 2:x'"),
        (LIBSVM.replace("1:1.5", "4:1.5"), None, "line 2: .*sorted"),
        (LIBSVM.replace("-4", "nan"), None, "line 5 has a value that is not finite"),
        (LIBSVM.replace("3:2", "2000000000:2"), None, "largest feature index"),
        (LIBSVM.replace("3:2", "9" * 30 + ":2"), None, "line 2"),
        (np.array([{}], dtype=object), None, "Python objects"),
        (np.zeros((2, 2, 2)), None, r"shape \(2, 2, 2\)"),
        (b"\x93NUMPY\x01\x00\x10\x00{'descr': (     ", None, "corrupt"),
    ],
)
def test_a_fault_names_its_place(table, content, column, message):
    with pytest.raises(ValueError, match=f"data.npy: .*{message}"):
        table(content, column)


def test_a_time_stamp_is_not_taken_for_libsvm(table):
    assert_array_equal(table("when,x\n2024-01-02 12:30,1.5\n", ignore=["when"]).matrix, [[1.5]])


def test_a_named_code_page(table):
    assert table("цена,x\n1,2\n".encode("cp1251"), "цена", encoding="cp1251").column == [1]


@pytest.mark.parametrize("column", [None, "1", "-1"])
def test_npy_stays_on_disk(table, column):
    found = table(VALUES.astype(np.float32), column)
    assert isinstance(found.matrix, np.memmap)
    assert not found.matrix.flags.writeable
    assert_array_equal(found.matrix, {None: VALUES, "1": VALUES[:, 1:], "-1": VALUES[:, :2]}[column])


@pytest.mark.parametrize("content", [LIBSVM, LIBSVM.replace("\n", "\r\n").encode("utf-16")])
def test_libsvm_stays_sparse(table, content):
    found = table(content, NATURAL_TARGET)
    assert_array_equal(found.matrix.toarray(), [[1.5, 0, 2], [0, 0, 0], [0, -4, 0]])
    assert_array_equal(found.column, [7, -1, 0.5])


def test_libsvm_names_the_extra_it_needs(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    with pytest.raises(ImportError, match=r"gpusocp\[sklearn\]"):
        table(LIBSVM)
