"""Data tables as people save them."""

import bz2
import gzip
import lzma
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpusocp.io.tables import read_table
from gpusocp.io.tables.request import DEFAULT_TARGET, Dialect

HEADER = "größe,width,price\n"
BODY = "1.5,2,1234.5\n-0.25,4,17\n3.125,6000,0.5\n"
CSV = HEADER + BODY
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
VALUES = np.array([[1.5, 2, 1234.5], [-0.25, 4, 17], [3.125, 6000, 0.5]])
LIBSVM = "# comment\n7 1:1.5 3:2\n\n-1\n0.5 2:-4\n"


@pytest.fixture
def table(tmp_path):
    """A function that saves text, bytes or an array to a file, and reads it as a table."""

    def write_and_read(content, column=None, ignore=(), only=(), keep_missing=False, **dialect):
        path = tmp_path / "data.npy"
        if isinstance(content, np.ndarray):
            np.save(path, content)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, column, ignore, Dialect(**dialect), None, only, keep_missing)

    return write_and_read


SPELLINGS = {
    "clean": CSV,
    "bom-crlf": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf16-tabs": CSV.replace(",", "\t").encode("utf-16"),
    "utf16-unmarked": CSV.encode("utf-16-be"),
    "code-page": CSV.encode("cp1252"),
    "gzip": gzip.compress(CSV.encode()),
    "bz2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "old-mac": CSV.replace("\n", "\r"),
    "no-last-line-end": CSV.rstrip(),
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
    assert table("Survey\n" + CSV, DEFAULT_TARGET).notes == [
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
        (
            "id,x\n7,1\nb,2\nc,3\n",
            {},
            r"line 3, column 1 \('id'\): 'b' .* --ignore 1",
            {"ignore": ["id"]},
            [[1], [2], [3]],
        ),
        ("1 12:30\n2 13:30\n", {}, "line 1, column 2: '12:30' .* --ignore 2", {"ignore": ["2"]}, [[1], [2]]),
        ("1 9:05:10 7\n2 10:00:00 8\n", {}, "column 2: '9:05:10'", {"ignore": ["2"]}, [[1, 7], [2, 8]]),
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
        (",1,2,3\n" * 60 + "9,1,2\n", None, "line 61 has '9' to the left of the table's first column"),
        (EUROPEAN.replace("0,5", "0.5"), None, "line 4, column 3 .*decimal mark"),
        (CSV + "Source: survey\n" + BODY, None, "line 5, column 1"),
        (CSV + "NA,NA,NA\n", None, "line 5, column 1 .*--drop-missing"),
        ("x\n1\n2\n3x\n", None, "line 4, column 1"),
        ("x,p\n1,$5\n2,5 €\n", None, "line 3, column 2 .*mixed with amounts in \\$"),
        ("x,p\n1,5%\n2,5\n", None, "line 3, column 2 .*mixed with amounts in %"),
        ("x,late\n" + "1,\n" * 3000 + "1,2\n", None, "line 2, column 2 .*is empty"),
        (b"\x80\x04.", None, "a pickle"),
        (CSV + "Total,1,2\n", None, "line 5, column 1"),
        (HEADER, None, "no rows of numbers"),
        ("", None, "no rows of numbers"),
        (b"PK\x03\x04", None, "zip archive is truncated"),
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


POINTS = [[1, 2], [3, 4], [5, 9]]
ROWS = "A,1,2\nB,3,4\nC,5,9\n"
NUMBERED = "7,1,2\n8,3,4\n9,5,9\n"
BARE = "1,2\n3,4\n5,9\n"


@pytest.mark.parametrize(
    ("content", "ignore", "expected", "note"),
    [
        ("country,2019,2020\n" + ROWS, ["1"], POINTS, "line 1 is taken for the header"),
        ("country,2020,1990\n" + ROWS, ["1"], POINTS, "line 1 is taken for the header"),
        ("GDP,in dollars,\ncountry,2019,2020\n" + ROWS, ["1"], POINTS, "line 1 is taken for a title"),
        ("a,b,c\nn,2019,2020\n" + ROWS, ["1"], [[2019, 2020], *POINTS], "line 2 looks like a header of years"),
        ("country,2019\nA,1\nB,3\n", ["1"], [[1], [3]], "line 1 is taken for the header"),
        (",400,410\n" + ROWS, [], POINTS, "line 1 is taken for the header"),
        ("sample,400,410.5\n" + ROWS, ["Sample"], POINTS, "line 1 is taken for the header"),
        ("id,10,20\n" + NUMBERED, ["1"], POINTS, "line 1 is taken for the header"),
        ("2019,2020\n" + BARE, [], POINTS, "line 1 is taken for the header"),
        ("a,b,2020\n" + NUMBERED, [], [[7, 1, 2], [8, 3, 4], [9, 5, 9]], "line 1 is taken for the header"),
        ("sample,10,20\n" + ROWS, ["1"], [[10, 20], *POINTS], "line 1 is taken for data; pass --header"),
        ("A,1901,1976\nB,1879,1955\n", ["1"], [[1901, 1976], [1879, 1955]], "line 1 is taken for data"),
        (",0,1\n" + NUMBERED, [], POINTS, "column 1 is taken for a row index"),
        (",0,1\n" + NUMBERED, ["1"], [[1], [3], [5]], "'1' is taken for the name of column 3"),
        ('"","x","y"\n' + ROWS, [], POINTS, "column 1 is taken for a row index"),
        ("Unnamed: 0.1,Unnamed: 0,x\n" + NUMBERED, [], [[2], [4], [9]], "column 2 .* is taken for a row index"),
        ('"x" "y"\n"1" 1 2\n"5" 3 4\n"6" 5 9\n', [], POINTS, "column 1 is taken for a row index"),
        ('"x"\n"1" 7\n"2" 8\n', [], [[7], [8]], "column 1 is taken for a row index"),
        ("x\ty\n" + ROWS.replace(",", "\t"), [], POINTS, "column 1 is taken for a row index"),
        ("id,x,y\n" + NUMBERED, [], [[7, 1, 2], [8, 3, 4], [9, 5, 9]], "counts the rows, .* --ignore 1"),
        ("n,x,y\n" + ROWS.replace("B", "# 3 well"), ["n"], POINTS, "line 3 starts with #, .* is kept"),
        ("x,y\n1,2\n# 7,7\n3,4\n5,9\n", [], POINTS, "line 3 is taken for a comment"),
        ("# 7,7\n" + BARE, [], POINTS, "line 1 is taken for a comment"),
        ("# of wells,x,y\n" + NUMBERED, ["# of wells"], POINTS, "line 1 starts with #, and is taken for the header"),
        ("#\tx\ty\n" + NUMBERED.replace(",", "\t"), ["#"], POINTS, "line 1 starts with #, and is taken for the h"),
        ("# a\n" * 8 + BARE, [], POINTS, "each of 3 more lines is taken for a comment"),
        ("n,x,y\n" + ROWS + "Total,9,15\n", ["n"], POINTS, "line 5 is the total of the rows above, and is left out"),
        ("n,x,y\n" + ROWS + "合計,9,15\n", ["n"], [*POINTS, [9, 15]], "line 5 equals the sum"),
        ("n,x,y\n" + ROWS + "Mean,3,5\n", ["n"], [*POINTS, [3, 5]], "line 5 is labelled like a total"),
        ("n,x,y\n" + ROWS.replace("B", "Subtotal A"), ["n"], POINTS, "line 3 is labelled like a total"),
        ("x,y\n1,2\n,\n3,4\n5,9\n", [], POINTS, "line 3 is empty"),
        ("x\n1\n\n3\n\n", [], [[1], [3]], "line 3 is empty"),
        ('n,x,y\n"A\n# b",1,2\nB,3,4\nC,5,9\n', ["n"], POINTS, "line 2 has a quoted cell that runs on"),
        ("x,y\n5,True\n6,FALSE\n", [], [[5, 1], [6, 0]], "true and false are read as 1 and 0 in column 2"),
        (BARE.replace("\n", ",\n"), [], POINTS, "without an empty column at the right"),
        ("x;y\n1,5;2\n", [], [[1.5, 2]], "the decimal mark is a comma"),
        (",y\n1.5,2\n3,4\n", [], [[1.5, 2], [3, 4]], "no name for column 1, but no row index"),
        (",y\n31,2\n47,4\n25,9\n", [], [[31, 2], [47, 4], [25, 9]], "no name for column 1"),
        (",y\n0,1\n1,2\n2,3\n0,4\n1,5\n", [], [[1], [2], [3], [4], [5]], "column 1 is taken for a row index"),
        ("n,x,y\n" + ROWS, [], POINTS, r"no number in column 1 \('n'\)"),
        ("x,y,day,note\n" + BARE.replace("\n", ",02.01.2024,\n"), [], POINTS, "no number in columns 3 .* and 4"),
        ("x,y\n" + BARE + "(3 rows affected)\n", [], POINTS, "line 5 is taken for a footer"),
        ("x y\n" + BARE.replace(",", " ") + "\n3 rows selected.\n", [], POINTS, "line 6 is taken for a footer"),
        ("x;y\n" + BARE.replace(",", ";") + "a, b, 1\n" + "c d\n" * 5, [], POINTS, "line 5 is taken for a footer"),
        ("n,x,y\n" + ROWS + "\nSource: survey, 2024, a, b\n* more\n", [], POINTS, "line 7 is taken for a footer"),
        ("x,n,y\n1,a,2\n3,b,4\n5,c,9\n\nSource: survey, 2024\n", [], POINTS, "line 6 is taken for a footer"),
        ("10%,90%\n" + BARE, [], POINTS, "line 1 is taken for the header"),
        ("r,p\n6.4%,$950\n0,12\n", [], [[0.064, 950], [0, 12]], "'6.4%' is read as 0.064"),
        ('p\n"$267,742.57"\n"($8,400.00)"\n-$1\n', [], [[267742.57], [-8400], [-1]], "read as -8400"),
        ("p;q\n267.742,57 €;8,4-\n1 €;CHF 1'200\n", [], [[267742.57, -8.4], [1, 1200]], "'8,4-' is read as -8.4"),
    ],
)
def test_nothing_is_dropped_added_or_reinterpreted_without_a_note(table, content, ignore, expected, note):
    found = table(content, ignore=ignore)
    assert_array_equal(found.matrix, expected)
    assert re.search(note, "\n".join(found.notes))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("n,x,y\nOslo,NA,NA\n" + ROWS, r"line 2, column 2 \('x'\): 'NA'"),
        ("n,x,y\nOslo,#DIV/0!,n.a.\n" + ROWS, "line 2, column 2 .*'#DIV/0!'"),
        ("n,x,y\nOslo,tbd,tbd\n" + ROWS, "line 2, column 2 .*'tbd'"),
        ("n,x,y\n" + ROWS + "n,x,y\n" + ROWS, "line 5, column 2 .*remove the row"),
        ("n,x,y,\nA,1,2,7 kg\n", "line 2, column 4: '7 kg' .* --ignore 4"),
        ("n,x,y\nOslo,,\n" + ROWS, "line 2, column 2 .* is empty"),
        ("Oslo,NA,NA\n" + ROWS, "line 1, column 2: 'NA'"),
        ("n,x,y\n" + ROWS.replace("4", "TRUE"), "line 3, column 3 .*'TRUE'"),
        ("n,x,y\n" + ROWS.replace("B", '"B'), "line 3: .*quotation mark left open"),
    ],
)
def test_an_ignored_label_hides_no_fault(table, content, message):
    with pytest.raises(ValueError, match=message):
        table(content, ignore=["1"])


@pytest.mark.parametrize("ignore", [["id", "c"], ["id,c"], ["id, c"], ["1", "-1"], ["1,-1"]])
def test_a_list_of_ignored_columns_reveals_the_header_as_its_parts_do(table, ignore):
    found = table("id,10,20,c\n1,0.5,2,7\n2,1.5,4,8\n", ignore=ignore)
    assert found.names == ["10", "20"]
    assert_array_equal(found.matrix, [[0.5, 2], [1.5, 4]])


@pytest.mark.parametrize("header", ["name,x,city,y,day", "3,x,1,y,5", ""])
def test_one_error_lists_all_text_columns_and_its_advice_works(table, header):
    content = f"{header}\n1st,1,3 km,2,<5\n2nd,3,4 km,4,<6\n"
    with pytest.raises(ValueError, match=r"text in columns 1\b.*, 3\b.* and 5") as caught:
        table(content, header=bool(header))
    ignore = re.findall(r"--ignore ([-0-9]+)", str(caught.value))
    assert_array_equal(table(content, ignore=ignore, header=bool(header)).matrix, POINTS[:2])


def test_ignoring_is_not_advised_for_a_chosen_column(table):
    with pytest.raises(ValueError, match="text in column 1") as caught:
        table("n,x,y\n" + ROWS, "n")
    assert "--ignore" not in str(caught.value)


def test_a_footer_does_not_make_its_column_faulty(table):
    with pytest.raises(ValueError, match="line 2, column 2") as caught:
        table("x,y\n1,\n3,4\n5,9\nSource: survey\n")
    assert "--ignore 1" not in str(caught.value)


def test_no_advice_or_rule_changes_the_target_unseen(table):
    with pytest.raises(ValueError, match="text in column 3") as caught:
        table("x,y,mass\n1,2,3 kg\n4,5,6 kg\n", DEFAULT_TARGET)
    assert "--ignore" not in str(caught.value)
    found = table("x,y,remark\n1,2,fine\n4,5,\n", DEFAULT_TARGET)
    assert_array_equal(found.column, [2, 5])
    assert "the target is column 2 ('y'), the last column of numbers" in found.notes


@pytest.mark.parametrize(
    ("lines", "names", "note"),
    [
        ("age,w,h\nyears,m,m", "age w h", "line 2 is taken for units"),
        ("age,w,h\n,m,%", "age w h", "line 2 is taken for units"),
        ("age,w,h\n,m,", "age w h", "line 2 is taken for units"),
        ("age,Size,\n,w,h", "age w h", "where it has none, those above it"),
        ("Person,Size,Size\nage,w,h", "age w h", "line 1 is taken for a title"),
        ("Survey\nage,Size,\n,w,h\ny,m,m", "age w h", "line 4 is taken for units"),
    ],
)
def test_a_header_of_several_lines(table, lines, names, note):
    found = table(f"{lines}\n{NUMBERED}")
    assert found.names == names.split()
    assert_array_equal(found.matrix, np.c_[[7, 8, 9], POINTS])
    assert note in "\n".join(found.notes)


def test_a_name_in_an_option_picks_the_line_of_names(table):
    assert table("Made by,Ann\nx,y\n" + BARE, "y").names == ["x"]


@pytest.mark.parametrize("content", [CSV, VALUES], ids=["text", "npy"])
@pytest.mark.parametrize(("only", "column", "kept"), [(["3,1"], "2", [2, 0]), (["2", "1"], DEFAULT_TARGET, [1, 0])])
def test_chosen_columns_come_in_the_order_given(table, content, only, column, kept):
    found = table(content, column, only=only)
    assert_array_equal(found.matrix, VALUES[:, kept])
    assert_array_equal(found.column, VALUES[:, 3 - sum(kept)])


@pytest.mark.parametrize(
    "content", ["x,y,n\n1,2,\n,7,a\n3,4,b\n8,N/A,\n", np.array([[1, 2], [np.nan, 7], [3, 4], [8, np.inf]])]
)
def test_rows_with_missing_values_are_dropped_and_counted(table, content):
    found = table(content, "2", keep_missing=True).without_missing()
    assert_array_equal(np.c_[found.matrix, found.column], POINTS[:2])
    assert found.notes[-1] == "dropped 2 rows of 4 for missing values"
    assert found.description.startswith("2 rows;")


def test_libsvm_that_looks_like_times(table):
    assert table("1 1:10 2:25\n2 1:30 2:45\n").matrix.shape == (2, 2)
    assert table("1 12:30\n2 13:30\n", libsvm=True).matrix.shape == (2, 13)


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
    found = table(content, DEFAULT_TARGET)
    assert_array_equal(found.matrix.toarray(), [[1.5, 0, 2], [0, 0, 0], [0, -4, 0]])
    assert_array_equal(found.column, [7, -1, 0.5])


def test_libsvm_names_the_extra_it_needs(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    with pytest.raises(ImportError, match=r"gpusocp\[sklearn\]"):
        table(LIBSVM)
