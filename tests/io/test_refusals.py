"""Files that are empty, damaged or asked for the wrong thing, and unusual forms that must still be read."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from numpy.testing import assert_array_equal

import gpusocp
from gpusocp.io import load_warm_start, save_solution
from gpusocp.io.tables import excel, read_table
from gpusocp.io.tables.request import Dialect
from gpusocp.io.tables.text import parsers
from tests.support.mat_files import QP, SEDUMI
from tests.support.problems import disc

WORKBOOK_TYPE = (
    b'<Types xmlns="http://schemas.openxmlformats.org/package/2006/content-types"><Override PartName="/xl/other.xml" '
    b'ContentType="application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml"/></Types>'
)
CSV = b"a,b,c\n1,2,3\n4,5,7\n"


def written(write, *arguments, **keywords):
    """Return the bytes that `write` puts in a stream."""
    stream = io.BytesIO()
    write(stream, *arguments, **keywords)
    return stream.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def parquet(table):
    return written(lambda stream: pyarrow.parquet.write_table(table, stream))


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return written(book.save)


def nested(depth):
    return {"inner": nested(depth - 1)} if depth else 1.0


NPZ = written(np.savez, X=np.eye(3))
MAT = written(scipy.io.savemat, QP, do_compression=True)
TABLES = {
    "the sparse matrix is incomplete": (written(np.savez, format="csr", shape=[2, 2], data=[1.0]), {}),
    "Matrix Market file is corrupt": (b"%%MatrixMarket matrix array integer general\n1 1\n" + b"9" * 30 + b"\n", {}),
    "found no arrays": (written(scipy.io.savemat, {}), {}),
    "something other than numbers": (written(np.save, np.array([(1.0, "a")], "f8,U1")), {"only": ["f1"]}),
    "another method than deflate": (zipped({"X.npy": b""}, zipfile.ZIP_BZIP2), {}),
    "zip archive is truncated": (NPZ[:-30], {}),
    r"zip archive is truncated or corrupt \(Bad CRC": (NPZ[:200] + b"?" + NPZ[201:], {}),
    "workbook is incomplete": (zipped({"xl/workbook.xml": b"", "[Content_Types].xml": WORKBOOK_TYPE}), {}),
    "found no rows of numbers$": (parquet(pa.table({"a": pa.array([], pa.float64())})), {}),
    "no rows of numbers below the header": (b"1,2\n", {"dialect": Dialect(header=True)}),
    "both chosen and ignored": (CSV, {"column": "a", "ignore": ["a"]}),
    "both the target and the weights": (CSV, {"column": "a", "weights": "a"}),
    "this is a single table": (CSV, {"dialect": Dialect(part="first")}),
    "byte 4 is not valid ascii": (b"a,b\n\xff,2\n", {"dialect": Dialect(encoding="ascii")}),
    "only the column 'label' of a LIBSVM file": (b"1 1:2 3:4\n0 2:1\n", {"column": "2"}),
    "; also, ": (b"a,b\n" + b"1.5,2\n" * 3 + b"NA,x\n2,y\n3,4\n", {}),
    "line 3": (b"a;b\n$1,5;2\n$1.25;3\n$2,5;4\n", {"dialect": Dialect(decimal=",")}),
}
PROBLEMS = {
    "r must be one number": ("a.mat", written(scipy.io.savemat, QP | {"r": [1, 2]})),
    "each size in K.r must be at least 2": ("a.mat", written(scipy.io.savemat, SEDUMI | {"K": {"l": 7, "r": [1]}})),
    "variable 1 is corrupt": ("a.mat", MAT[:136] + bytes(8) + MAT[144:]),
    "nested more than": ("a.mat", written(scipy.io.savemat, {"deep": nested(40)})),
    "the file has no variables": ("a.mps", b"NAME\nROWS\n N cost\nCOLUMNS\nRHS\nENDATA\n"),
    r"cones \(.SVECPSD.\) are not supported": ("a.cbf", b"VER\n3\nOBJSENSE\nMIN\nVAR\n3 1\nSVECPSD 3\n"),
}


@pytest.fixture
def read(tmp_path):
    def read_content(content, **request):
        (tmp_path / "data").write_bytes(content)
        return read_table(tmp_path / "data", **request)

    return read_content


@pytest.mark.parametrize("message", TABLES)
def test_a_table_is_refused_with_the_cause(read, message):
    content, request = TABLES[message]
    with pytest.raises(ValueError, match=message):
        read(content, **request)


@pytest.mark.parametrize("message", PROBLEMS)
def test_a_problem_is_refused_with_the_cause(tmp_path, message):
    name, content = PROBLEMS[message]
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        gpusocp.read(tmp_path / name)


def test_a_folder_is_refused_with_the_cause(tmp_path):
    with pytest.raises(ValueError, match="neither Zarr arrays nor Parquet files"):
        read_table(tmp_path)
    (tmp_path / "part.parquet").write_bytes(parquet(pa.table({"a": [1.0]})))
    with pytest.raises(ValueError, match="this is a single table"):
        read_table(tmp_path, dialect=Dialect(part="first"))
    (tmp_path / "zarr.json").write_text('{"zarr_format": 3, "node_type": "array"}')
    with pytest.raises(ValueError, match="Zarr"):
        read_table(tmp_path)


def test_a_solution_is_refused_with_the_cause(tmp_path):
    with pytest.raises(TypeError, match="only results of solve"):
        save_solution(tmp_path / "a.json", disc())
    with pytest.raises(ValueError, match=r"must end in \.json or \.npz"):
        save_solution(tmp_path / "a.txt", gpusocp.solve(disc()))
    (tmp_path / "a.npz").write_bytes(NPZ[:200] + b"?" + NPZ[201:])
    with pytest.raises(ValueError, match="the NPZ file is truncated or corrupt"):
        load_warm_start(tmp_path / "a.npz")


def test_rows_with_missing_values_are_dropped_from_sparse_and_chunked_tables(read, tmp_path):
    values = np.array([[1.0, 0.0], [np.nan, 2.0], [0.0, 3.0]])
    table = read(written(sp.save_npz, sp.csr_array(values)), keep_missing=True)
    assert_array_equal(table.without_missing().matrix.toarray(), values[::2])
    zarr.save_array(tmp_path / "chunked", values)
    assert_array_equal(read_table(tmp_path / "chunked", keep_missing=True).without_missing().matrix, values[::2])
    with pytest.raises(ValueError, match="each of the 2 rows has a missing value"):
        read(b"a,b\n1,NA\nNA,2\n", keep_missing=True).without_missing()


RARE_FORMS = {
    "repeated names in Parquet": parquet(pa.table([[0.0, 2.0], [1.0, 5.0]], names=["a", "a"])),
    "pandas' index by way of a CSV file": written(
        pd.DataFrame({"Unnamed: 0": [0, 1], "a": [0, 2], "b": [1, 5]}).to_parquet
    ),
    "a first point that counts from 0": b"0,1\n2,5\n",
    "a comment among spaces": b"a b\n0 1\n# 3 4\n2 5\n",
    "a comment with an open quotation mark": b'a,b\n0,1\n# ,"' + b"x" * 200_000 + b"\n2,5\n",
    "packed three times": gzip.compress(gzip.compress(gzip.compress(b"a,b\n0,1\n2,5\n"))),
    "points with three decimals": b"a,b\n0,1.000\n2.000,5\n",
    "LIBSVM from index 0": b"1 0:0 1:1\n0 0:2 1:5\n",
}


@pytest.mark.parametrize("form", RARE_FORMS)
def test_rare_forms(read, form):
    assert_array_equal(sp.csr_array(read(RARE_FORMS[form]).matrix).toarray(), [[0, 1], [2, 5]])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_first_version_of_feather(read):
    content = written(lambda stream: pyarrow.feather.write_feather(pa.table({"a": [0], "b": [1]}), stream, version=1))
    assert_array_equal(read(content).matrix, [[0, 1]])


def test_a_long_sheet_goes_in_blocks(read, monkeypatch):
    monkeypatch.setattr(excel, "CHUNK_BYTES", 100)
    values = np.random.default_rng(0).integers(-99, 99, (300, 3)) / 4
    assert_array_equal(read(workbook([list("abc"), *values.tolist()])).matrix, values)


@pytest.mark.parametrize("width", [3, parsers.MAX_ARROW_COLUMNS + 1])
def test_only_arrow_parses_in_threads_and_not_a_very_wide_table(width):
    threads = parsers.BlockParser(",", width, 0, range(width), (), False).threads
    assert threads == (min(pa.cpu_count(), parsers.MAX_THREADS) if width == 3 else 1)


def test_a_sheet_may_not_inflate_beyond_the_limit():
    with pytest.raises(ValueError, match="expands beyond"):
        list(excel._as_text(iter([["x" * 100]]), ".", 50, []))


def test_an_object_in_a_matlab_file_is_passed_over(tmp_path):
    thing = scipy.io.matlab.MatlabObject(np.array([(1.0,)], [("field", object)]), "Thing")
    scipy.io.savemat(tmp_path / "a.mat", QP | {"thing": thing})
    assert gpusocp.read(tmp_path / "a.mat").q.shape == (2,)


def test_a_lack_of_memory_is_not_blamed_on_the_file(read, monkeypatch):
    def fail(*arguments):
        raise pa.ArrowMemoryError

    monkeypatch.setattr("gpusocp.io.tables.columnar._collect", fail)
    with pytest.raises(MemoryError):
        read(parquet(pa.table({"a": [1.0]})))
