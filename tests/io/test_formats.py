"""Tables that are not text: Parquet, Feather, Excel, NPZ and Zarr; and compressed ones."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile

import numcodecs
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from gpusocp import enclosing_ball, lasso
from gpusocp.io import source
from gpusocp.io.tables import read_table
from gpusocp.io.tables.request import DEFAULT_TARGET, Dialect

VALUES = np.array([[1.234, 1, 7], [-0.25, 0, 8], [1e-20, 1, 12]])
FRAME = pd.DataFrame({"name": list("abc"), "x": VALUES[:, 0], "flag": [True, False, True], "y": [7, 8, 12]})
WRITERS = {
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
}
PACKERS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.xlsx"  # the name decides nothing


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("kind", WRITERS)
def test_data_frames(path, monkeypatch, kind, piped):
    WRITERS[kind](FRAME, path)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    found = read_table("-" if piped else path, DEFAULT_TARGET, ["name"])
    assert_array_equal(np.c_[found.matrix, found.column], VALUES)
    assert found.names == ["x", "flag"]
    assert "true and false are read as 1 and 0 in column 3 ('flag')" in found.notes


@pytest.mark.parametrize("kind", WRITERS)
def test_text_dates_and_missing_cells_are_named(path, kind):
    WRITERS[kind](FRAME.assign(day=pd.Timestamp(2024, 1, 2), x=[1, None, 3]), path)
    with pytest.raises(ValueError, match=r"(row 2|line 3), column 2 \('x'\) is (missing|empty)"):
        read_table(path)
    found = read_table(path, DEFAULT_TARGET, keep_missing=True).without_missing()
    assert_array_equal(np.c_[found.matrix, found.column], [[1, 1, 7], [3, 1, 12]])
    assert "no number in columns 1 ('name') and 5 ('day')" in found.notes[0]
    WRITERS[kind](FRAME.assign(y=["7 kg", "8 kg", "9 kg"]), path)
    with pytest.raises(ValueError, match=r"in column 4 \('y'\)"):
        read_table(path, DEFAULT_TARGET)


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_excel])
def test_a_stored_index_is_left_out(path, write):
    write(pd.DataFrame(VALUES, [5, 3, 9], list("abc")), path)
    found = read_table(path)
    assert_array_equal(found.matrix, VALUES)
    assert "row index" in found.notes[0]


@pytest.mark.parametrize("kind", WRITERS)
def test_damage_and_a_missing_extra_are_explained(path, monkeypatch, kind):
    WRITERS[kind](FRAME, path)
    whole = path.read_bytes()
    for damaged in (whole[:-40], whole[:100] + bytes(len(whole) - 200) + whole[-100:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"cannot be read|corrupt"):
            read_table(path, ignore=["name"])
    path.write_bytes(whole)
    monkeypatch.setitem(sys.modules, "openpyxl" if kind == "xlsx" else "pyarrow", None)
    with pytest.raises(ImportError, match=r"gpusocp\[tables\]"):
        read_table(path)


def test_sheets_titles_and_formulas(path):
    book = openpyxl.Workbook()
    for row in (["Survey"], [], ["x", "y"], [1, 2.125], [3, 4]):
        book.active.append(row)
    other = book.create_sheet("Other")
    for row in (["x", "y"], [1, 2], [3, "=A2+A3"]):
        other.append(row)
    book.save(path)
    found = read_table(path)
    assert_array_equal(found.matrix, [[1, 2.125], [3, 4]])
    assert "line 1 is taken for a title" in found.notes
    assert "'Other'" in found.notes[-1]
    with pytest.raises(ValueError, match=r"line 3, column 2 .* is a formula with no stored value"):
        read_table(path, dialect=Dialect(part="Other"))
    with pytest.raises(ValueError, match=r"no column named 'z'.*--sheet can name 'Other'"):
        read_table(path, "z")
    with pytest.raises(ValueError, match="the sheets are 'Sheet, Other'"):
        read_table(path, dialect=Dialect(part="Third"))


def test_merged_cells_a_footer_and_a_stray_cell_in_a_sheet(path):
    book = openpyxl.Workbook()
    for row in (["age", "Size"], [None, "w", "h"], [31, 2.5, 3], [47, 5.5, 7], [], ["Source: survey"]):
        book.active.append(row)
    book.active.merge_cells("A1:A2")
    book.active["XFD1048576"] = 1
    book.save(path)
    found = read_table(path)
    assert found.names == ["age", "w", "h"]
    assert_array_equal(found.matrix, [[31, 2.5, 3], [47, 5.5, 7]])
    assert "any cells below them are left out" in found.notes[-1]


def test_a_table_far_down_its_sheet_is_read_whole(path):
    book = openpyxl.Workbook()
    for row_number, row in enumerate((["w", "h"], [2.5, 3], [5.5, 7]), start=20_000):
        for column_number, value in enumerate(row, start=1):
            book.active.cell(row_number, column_number, value)
    book.save(path)
    assert_array_equal(read_table(path).matrix, [[2.5, 3], [5.5, 7]])


def test_a_column_of_formulas_with_no_values_is_not_taken_for_empty(path):
    FRAME.assign(y="=B2*2").to_excel(path, index=False)
    with pytest.raises(ValueError, match=r"column 4 .* is a formula with no stored value"):
        read_table(path, DEFAULT_TARGET)


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_a_column_of_vectors(path, kind):
    WRITERS[kind](pd.DataFrame({"id": list("abc"), "v": list(VALUES), "y": [1, 2, 3]}), path)
    assert_array_equal(read_table(path, only=["v"]).matrix, VALUES)
    found = read_table(path, DEFAULT_TARGET, ["v[1]"])
    assert_array_equal(np.c_[found.matrix, found.column], np.c_[VALUES[:, ::2], [1, 2, 3]])
    WRITERS[kind](pd.DataFrame({"v": [[1, 2], None, [3, 4]]}), path)
    assert_array_equal(read_table(path, keep_missing=True).without_missing().matrix, [[1, 2], [3, 4]])
    WRITERS[kind](pd.DataFrame({"v": [[1, 2], [3], [4, 5, 6]]}), path)
    with pytest.raises(ValueError, match="row 2 has a vector of 1 entries"):
        read_table(path)


def test_a_folder_of_parquet_files(path, tmp_path):
    path.mkdir()
    (path / "_SUCCESS").touch()
    for row, part in enumerate((1, 2, 10)):
        FRAME[row : row + 1].to_parquet(path / f"part.{part}.parquet")
    assert_array_equal(read_table(path).matrix, VALUES)
    FRAME.assign(z=1).to_parquet(path / "part.11.parquet")
    with pytest.raises(ValueError, match="has other columns"):
        read_table(path)
    FRAME.assign(year=[2022, 2023, 2024]).to_parquet(tmp_path / "years", partition_cols=["year"])
    found = read_table(tmp_path / "years", DEFAULT_TARGET)
    assert_array_equal(np.c_[found.matrix, found.column], np.c_[[2022, 2023, 2024], VALUES])


@pytest.mark.parametrize("container", [np.asarray, sp.csc_array])
def test_matrix_market_and_matlab(path, container):
    with open(path, "wb") as file:
        scipy.io.mmwrite(file, container(VALUES), precision=17)
    assert_array_equal(sp.csr_array(read_table(path).matrix).toarray(), VALUES)
    scipy.io.savemat(path, {"X": container(VALUES), "y": [1, 2, 3], "n": 3, "about": "text"})
    found = read_table(path, DEFAULT_TARGET)
    assert sp.issparse(found.matrix) == (container is sp.csc_array)
    assert_array_equal(np.c_[sp.csr_array(found.matrix).toarray(), found.column], np.c_[VALUES, [1, 2, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("array real general\n2 1\n1\n2,5", "line 4 is not an entry"),
        ("array real general\n3 1\n1\n2", "[Tt]runcated"),
        ("array real general\n900000 900000\n1", "claims a size"),
        ("coordinate real general\n2 2 9000000000\n1 1 1", "claims a size"),
        ("coordinate real general\n2 2 1\n3 1 1", "out of bounds"),
        ("coordinate complex general\n2 2 1\n1 1 1 1", "complex"),
    ],
)
def test_a_faulty_matrix_market_file(path, text, message):
    path.write_text(f"%%MatrixMarket matrix {text}")
    with pytest.raises(ValueError, match=message):
        read_table(path)


def test_records(path):
    with open(path, "wb") as file:
        np.save(file, FRAME.to_records(index=False, column_dtypes={"name": "U1"}))
    found = read_table(path, "y")
    assert_array_equal(np.c_[found.matrix, found.column], VALUES)
    assert found.names == ["x", "flag"]


@pytest.mark.parametrize("suffix", ["zip", "tar.gz"])
def test_a_table_alone_in_an_archive(tmp_path, monkeypatch, suffix):
    path = tmp_path / f"t.csv.{suffix}"
    FRAME.to_csv(path)
    assert_array_equal(read_table(path).matrix, VALUES)
    monkeypatch.setattr(source, "ALWAYS_ALLOWED_UNPACKED_BYTES", 1 << 16)
    pd.DataFrame({"x": np.zeros(1 << 16)}).to_csv(path, index=False)
    with pytest.raises(ValueError, match="expands beyond"):
        read_table(path)


def test_an_archive_of_several_files_lists_them(path):
    with tarfile.open(path, "w") as archive:
        for name in ("a.csv", "._a.csv", "b.csv"):
            archive.addfile(tarfile.TarInfo(name))
    with pytest.raises(ValueError, match=r"holds 2 files, 'a\.csv, b\.csv'"):
        read_table(path)


def save_npz(path, **arrays):
    with open(path, "wb") as file:
        np.savez_compressed(file, **arrays)


def save_group(path, **arrays):
    group = zarr.open_group(path, mode="w")
    for name, array in arrays.items():
        group.create_array(name, shape=array.shape, dtype=array.dtype)[:] = array


@pytest.mark.parametrize("save", [save_npz, save_group])
def test_archives_of_arrays(path, save):
    save(path, X=VALUES, y=np.arange(3))
    found = read_table(path, DEFAULT_TARGET)
    assert_array_equal(np.c_[found.matrix, found.column], np.c_[VALUES, np.arange(3)])
    assert read_table(path).notes == ["the table is the array 'X'; not used: 'y'"]
    save(path, X=VALUES, Z=2 * VALUES, y=np.arange(3), w=np.ones(3))
    with pytest.raises(ValueError, match="--array"):
        read_table(path)
    with pytest.raises(ValueError, match="--target"):
        read_table(path, DEFAULT_TARGET, dialect=Dialect(part="Z"))
    found = read_table(path, DEFAULT_TARGET, dialect=Dialect(part="Z"), weights="w")
    assert_array_equal(np.c_[found.matrix, found.column, found.weights], np.c_[2 * VALUES, np.arange(3), np.ones(3)])


@pytest.mark.parametrize("container", [sp.csr_array, sp.csc_matrix, sp.coo_array])
def test_a_sparse_npz_stays_sparse(path, container):
    with open(path, "wb") as file:
        sp.save_npz(file, container(VALUES))
    found = read_table(path, "2")
    assert_array_equal(found.matrix.toarray(), VALUES[:, ::2])
    assert_array_equal(found.column, VALUES[:, 1])


def test_a_sparse_npz_with_a_wrong_index_is_refused(path):
    save_npz(path, format="csc", shape=[2, 1], data=[1.0], indices=[9], indptr=[0, 1])
    with pytest.raises(ValueError, match="indices"):
        read_table(path)


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_array_stays_on_disk_and_is_solved(path, version):
    data = np.random.default_rng(0).standard_normal((60, 5))
    zarr.create_array(path, shape=data.shape, chunks=(25, 2), dtype=float, zarr_format=version)[:] = data
    found = read_table(path, "2", ["4"])
    assert not isinstance(found.matrix, np.ndarray)
    assert enclosing_ball(found.matrix).radius == pytest.approx(enclosing_ball(data[:, ::2]).radius)
    assert_allclose(lasso(found.matrix, found.column, 0.1).coef, lasso(data[:, ::2], data[:, 1], 0.1).coef, atol=1e-6)
    next(file for file in path.rglob("[0-9]*") if file.is_file()).write_bytes(b"damaged")
    with pytest.raises(ValueError, match="chunk of the Zarr array cannot be read"):
        enclosing_ball(read_table(path).matrix)


def test_nothing_is_unpickled(path, tmp_path):
    save_npz(path, X=np.array([[1.0, None]]))
    with pytest.raises(ValueError, match="allow_pickle"):
        read_table(path)
    folder = tmp_path / "zarr"
    zarr.create_array(folder, shape=(2, 2), dtype=float, zarr_format=2, compressors=numcodecs.Pickle())
    with pytest.raises(ValueError, match=r"stored with pickle|'pickle'"):  # newer Zarr refuses first
        read_table(folder)


@pytest.mark.parametrize("name", PACKERS)
def test_compressed_files(path, monkeypatch, name):
    path.write_bytes(PACKERS[name](b"7 1:1.5 3:2\n"))
    assert_array_equal(read_table(path).matrix.toarray(), [[1.5, 0, 2]])
    stored = io.BytesIO()
    np.save(stored, VALUES)
    path.write_bytes(PACKERS[name](stored.getvalue()))
    assert_array_equal(read_table(path).matrix, VALUES)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match=f"{name} stream is truncated or corrupt"):
        read_table(path)
    monkeypatch.setattr(source, "ALWAYS_ALLOWED_UNPACKED_BYTES", 1 << 20)
    path.write_bytes(PACKERS[name](b"1,2\n" * (1 << 19)))
    with pytest.raises(ValueError, match="expands beyond 1 MiB"):
        read_table(path)


def test_archives_and_parquet_have_the_same_limit(path, monkeypatch):
    monkeypatch.setattr(source, "ALWAYS_ALLOWED_UNPACKED_BYTES", 1 << 20)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(2 << 20))
    with pytest.raises(ValueError, match="expands beyond 1 MiB"):
        read_table(path)
    pd.DataFrame({"x": np.zeros(2 << 20)}).to_parquet(path)
    with pytest.raises(ValueError, match="more than 1048576 cells"):
        read_table(path)
