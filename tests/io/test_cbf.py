"""Conic Benchmark Format: its meaning, its faults and its limits."""

import gzip
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpusocp import Cones, read, solve
from gpusocp.io import source
from gpusocp.io.cbf import parse_cbf
from tests.support.checks import assert_optimal, data_file

# max 3a + 4b + w + n + 10 with (t, a, b) in Q, t = 1; (u, v, w) in QR, u ≤ 2, v ≤ 4; n ≤ 0; f = a − 2; a free row.
TEXT = """# every kind of cone
VER
3

OBJSENSE
MAX

VAR
8 4
QR 3
L- 1
Q 3
F 1

CON
5 4
L+ 1
F 1
L= 2
L- 1

OBJACOORD
4
5 3
6 4.0
2 1e0
3 +1

OBJBCOORD
10

ACOORD
6
0 0 -1
1 7 99
2 4 1
3 7 1
3 5 -1
4 1 1

BCOORD
4
0 2
2 -1
3 2
4 -4
"""


@pytest.fixture
def read_content(tmp_path):
    def write_and_read(content):
        (tmp_path / "problem").write_bytes(content)
        return read(tmp_path / "problem")

    return write_and_read


def test_variables_and_objective_are_the_files_own(read_content):
    problem = read_content(TEXT.encode())
    assert problem.cones == Cones(zero=2, nonneg=3, soc=[3], rsoc=[3])
    result = solve(problem)
    assert_optimal(problem, result)
    assert result.objective == pytest.approx(19)
    assert_allclose(result.x, [2, 4, 4, 0, 1, 0.6, 0.8, -1.4], atol=1e-4)


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TEXT.encode()),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode("utf-16"),
        TEXT.replace("every", "größe").encode("cp1252"),
        TEXT.replace(" ", " \t").replace("\n", "  \n  ").rstrip().encode(),
        TEXT.replace("2 4 1\n", "\n# note\n2 4 1 # note\n").encode(),
        TEXT.replace("CON\n", "INT\n0\nCON\n").encode(),
    ],
    ids=["gzip", "bom-crlf", "utf16-cr", "code-page", "spaces", "comments", "no-integers"],
)
def test_other_spellings_give_the_same_problem(read_content, content):
    problem = read_content(content)
    expected = parse_cbf(TEXT)
    assert problem.cones == expected.cones
    assert_array_equal(problem.A.toarray(), expected.A.toarray())
    assert_array_equal(np.r_[problem.q, problem.b], np.r_[expected.q, expected.b])


def test_constraints_may_be_absent():
    problem = parse_cbf("VER\n1\nOBJSENSE\nMIN\nVAR\n2 1\nF 2\nACOORD\n0\n")
    assert problem.A.shape == (0, 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("VER\n3", "VER\n9", "line 3: CBF version 9"),
        ("VER\n3", "NAME afiro", "line 2: found 'NAME afiro'"),
        ("MAX", "MAXIMUM", "line 6: expected MIN or MAX"),
        ("OBJSENSE\nMAX", "", "without the section OBJSENSE"),
        ("8 4", "9 4", "line 9: VAR declares 9 entries, but its cones have 8"),
        ("8 4", "-8 4", "line 9: .*whole number"),
        ("8 4", "999999999999 4", "line 9: .*limit .* is 1000000"),
        ("QR 3", "QR 1", "line 10: .*at least 2"),
        ("QR 3", "EXP* 4", "line 10: an EXP. cone has size 3"),
        ("QR 3", "@0:POW 3", "line 10: @0:POW needs a POWCONES section"),
        ("QR 3", "ONENORM 3", "line 10: the cone 'ONENORM'"),
        ("CON\n", "INT\n1\n0\nCON\n", "line 15: integer variables"),
        ("CON\n", "PSDVAR\n1\n3\nCON\n", "line 15: semidefinite variables"),
        ("CON\n", "VAR\n", "line 15: VAR appears twice"),
        ("VAR\n", "BCOORD\n1\n0 1\nVAR\n", "line 9: BCOORD needs a CON section"),
        ("6 4.0", "6 4,0", "line 25: .*finite number, not '4,0'"),
        ("6 4.0", "6 1e999", "line 25: .*finite number"),
        ("6 4.0", "6 nan", "line 25: .*finite number"),
        ("6 4.0", "6.5 4", "line 25: .*whole number"),
        ("6 4.0", "8 4", "line 25: index 8 of OBJACOORD is out of range"),
        ("6 4.0", "-1 4", "line 25: .*whole number"),
        ("3 5 -1", "0 0 5", "line 38: ACOORD gives the position of '0 0 5' twice"),
        ("ACOORD\n6", "ACOORD\n5", "line 39: ACOORD declares 5 entries"),
        ("ACOORD\n6", "ACOORD\n999999999999", "line 41: expected entry 7 of 999999999999 .* 'BCOORD'"),
        ("3 2\n4 -4\n", "3 2\n", "line 46: expected entry 4 of 4 of BCOORD, but found the end of the file"),
    ],
)
def test_a_fault_is_reported_at_its_line(read_content, old, new, message):
    with pytest.raises(ValueError, match=f"problem: .*{message}"):
        read_content(TEXT.replace(old, new, 1).encode())


def test_damaged_gzip_is_refused(read_content):
    packed = gzip.compress(TEXT.encode())
    for content in (packed[:-20], packed[:30] + bytes(10) + packed[40:]):
        with pytest.raises(ValueError, match="gzip stream is truncated or corrupt"):
            read_content(content)


def test_a_gzip_bomb_is_refused_at_the_limit(read_content):
    member = gzip.compress(b"\n" * (1 << 24))
    assert source.unpacked_size_limit(64 * len(member)) == 128 << 20
    with pytest.raises(ValueError, match="expands beyond 128 MiB"):
        read_content(64 * member)


def test_mutated_files_give_a_problem_or_a_line_number():
    rng = random.Random(0)
    pieces = ["", " ", "\n", "#", "0", "1", "-1", "7", "1e400", "nan", "9" * 18, "9" * 30, "Q", "VAR", "CON", "é", "٣"]
    pieces += ["\x0c", "\x1c", "\u2028", "\u00a0", "1_0", "0x1", '"']
    messages = []
    accepted = 0
    for _ in range(3000):
        text = TEXT
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(text) + 1)
            text = text[:start] + rng.choice(pieces) + text[start + rng.choice([0, 1, 1, 2, 9, 999]) :]
        try:
            parse_cbf(text)
            accepted += 1
        except ValueError as error:
            messages.append(str(error))
    assert [message for message in messages if not message.startswith("line ")] == []
    assert accepted > 100
    assert len(messages) > 100


def test_a_cblib_file():
    problem = read(data_file("cblib/sambal.cbf.gz"))
    assert problem.A.shape == (63, 31)
    assert solve(problem).objective == pytest.approx(3.9682236, rel=1e-6)


# Two entries of a cone are 2 and 3, and the other is as large as it can be.
NONSYMMETRIC = """VER\n3\nPOWCONES\n1 2\n2\n1\n3\nPOW*CONES\n2 3\n1\n5\n2\n3\n1
OBJSENSE\nMAX\nVAR\n1 1\nF 1\nCON\n3 1\n{} 3
OBJACOORD\n1\n0 1\nACOORD\n1\n2 0 1\nBCOORD\n2\n0 2\n1 3\n"""


@pytest.mark.parametrize(
    ("cone", "holds_with_equality"),
    [
        ("EXP", lambda t: 3 * np.exp(t / 3) - 2),
        ("@0:POW", lambda t: 2**0.25 * 3**0.75 - t),
        ("@1:POW*", lambda t: (2 / 0.75) ** 0.75 * (3 / 0.25) ** 0.25 - t),
    ],
)
def test_exponential_and_power_cones(cone, holds_with_equality):
    assert holds_with_equality(solve(parse_cbf(NONSYMMETRIC.format(cone))).x[0]) == pytest.approx(0, abs=1e-6)


def test_the_dual_exponential_cone():
    least = solve(parse_cbf(NONSYMMETRIC.format("EXP*").replace("MAX", "MIN"))).x[0]
    assert -least * np.exp(3 / least - 1) == pytest.approx(2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("@0:POW", "@1:POW", "line 22: @1:POW needs a POWCONES section"),
        ("@0:POW", "@0:POW*", "line 22: power cones with 1 weights and size 3"),
        ("1 2\n2\n1\n", "1 2\n2\n-1\n", "line 6: .*must be positive"),
        ("1 2\n2\n1\n", "1 2\n2\n1e30\n", "line 22: .*too far apart"),
        ("1 2\n2\n", "1 3\n2\n", "line 4: POWCONES declares 3 weights"),
        ("1 2\n2\n", "1 2\n999999999999\n", "line 8: a weight of POWCONES must be a finite number"),
    ],
)
def test_a_fault_in_a_power_cone(old, new, message):
    with pytest.raises(ValueError, match=message):
        parse_cbf(NONSYMMETRIC.format("@0:POW").replace(old, new, 1))
