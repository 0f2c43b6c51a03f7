"""MATLAB files: the three layouts, and damaged files that must not crash the interpreter."""

import gzip
import random
import struct
import zlib
from io import BytesIO

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from gpusocp import Cones, StandardProblem, read, solve
from tests.support.checks import data_file
from tests.support.mat_files import QP, SEDUMI, A

LP_DETAILS = {"c": [1, -1], "lo": [0, -np.inf], "hi": [np.inf, 1.5], "z0": 7}


def saved(variables, **options):
    file = BytesIO()
    savemat(file, variables, **options)
    return file.getvalue()


@pytest.fixture
def read_content(tmp_path):
    def write_and_read(content):
        (tmp_path / "problem").write_bytes(content)
        return read(tmp_path / "problem")

    return write_and_read


@pytest.mark.parametrize(
    "matrix", [{"A": sp.csc_array(A)}, {"A": A.T}, {"At": sp.csc_array(A.T)}, {"At": A.astype(np.uint8)}]
)
def test_sedumi_in_either_orientation(read_content, matrix):
    vectors = {"b": sp.csc_array([[1.0], [2.0]]), "c": np.arange(8, dtype=np.uint8), "c_mult": 3.0, "K": SEDUMI["K"]}
    problem = read_content(gzip.compress(saved(matrix | vectors, do_compression=True)))
    assert isinstance(problem, StandardProblem)
    assert problem.cones == Cones(free=1, nonneg=1, soc=[3], rsoc=[3])
    assert_array_equal(sp.csr_array(problem.A).toarray(), A)
    assert_array_equal(np.r_[problem.b, -problem.c], np.r_[1, 2, -np.arange(8)])


def test_the_name_orients_a_square_matrix_and_zero_stands_for_zeros(read_content):
    square = A[:, :2]
    rest = {"b": [1, 2], "c": 0, "K": {"l": 2, "q": []}}
    assert_array_equal(read_content(saved({"A": square} | rest)).A, square)
    problem = read_content(saved({"At": square} | rest))
    assert_array_equal(problem.A, square.T)
    assert_array_equal(problem.c, [0, 0])


def test_ranged_qp(read_content):
    problem = read_content(saved(QP))
    assert problem.cones == Cones(zero=1, nonneg=3)
    result = solve(problem)
    assert result.objective == pytest.approx(7.5)
    assert_allclose(result.x, [1.5, 0.5], atol=1e-6)


@pytest.mark.parametrize("details", [LP_DETAILS, {"aux": LP_DETAILS}])
def test_bounded_lp(read_content, details):
    result = solve(read_content(saved({"Problem": {"name": "tiny", "A": sp.csc_array([[1.0, 1]]), "b": 2} | details})))
    assert result.objective == pytest.approx(6)
    assert_allclose(result.x, [0.5, 1.5], atol=1e-6)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (SEDUMI | {"K": {"l": 4, "s": [2]}}, r"semidefinite blocks \(K.s\)"),
        (SEDUMI | {"K": {"l": 8, "xcomplex": [1]}}, "complex variables"),
        (SEDUMI | {"K": {"l": 7}}, "describe 7 variables"),
        (SEDUMI | {"K": {"l": 1e18}}, "K.l must hold whole numbers"),
        (SEDUMI | {"K": {"q": [4.5, 3.5]}}, "K.q must hold whole numbers"),
        (SEDUMI | {"b": [1, np.nan]}, "b must be finite"),
        (SEDUMI | {"c": [1, 2]}, "c must have 8 entries"),
        (SEDUMI | {"A": A * 1j}, "A must hold real numbers"),
        (SEDUMI | {"A": sp.csc_array((2_000_000_000, 8))}, "'A' claims a size of 2000000000"),
        ({"A": A, "b": [1, 2], "K": {"l": 8}}, "c is missing"),
        (QP | {"l": [2, 1e20, 0, 0]}, "l is inf at position 1"),
        ({"data": A}, "but found 'data'"),
    ],
)
def test_a_fault_names_the_field(read_content, variables, message):
    with pytest.raises(ValueError, match=message):
        read_content(saved(variables))


def test_hdf5_files_get_the_remedy(read_content):
    with pytest.raises(ValueError, match="-v7"):
        read_content(b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(400))


@pytest.mark.parametrize(
    ("old", "new"), [((0, 1, 2), (0, 77, 2)), ((0, 1, 2), (0, -1, 2)), ((0, 1, 2, 3), (0, 1 << 20, 2, 0))]
)
def test_corrupt_sparse_indices(read_content, old, new):
    content = saved({"A": sp.eye_array(3, format="csc"), "b": 0, "c": 0, "K": {"l": 3}})
    old, new = (struct.pack(f"={len(indices) + 2}i", 5, 4 * len(indices), *indices) for indices in (old, new))
    with pytest.raises(ValueError, match="'A' is corrupt: its sparse indices"):
        read_content(content.replace(old, new))


def test_a_zlib_bomb_is_refused_at_the_limit(read_content):
    packer = zlib.compressobj(9, strategy=zlib.Z_RLE)
    packed = b"".join(packer.compress(bytes(1 << 20)) for _ in range(130)) + packer.flush()
    with pytest.raises(ValueError, match="expands beyond 128 MiB"):
        read_content(saved({}) + struct.pack("=II", 15, len(packed)) + packed)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("variables", [SEDUMI, QP | {"note": "text", "cell": np.array([1, "a"], dtype=object)}])
def test_mutated_files_give_a_problem_or_a_value_error(read_content, variables):
    rng = random.Random(0)
    original = saved(variables)
    refused = 0
    for _ in range(1000):
        content = bytearray(original)
        for _ in range(rng.randint(1, 2)):
            content[rng.randrange(124, len(content))] = rng.choice([0, 1, 2, 5, 8, 14, 127, 255, rng.randrange(256)])
        try:
            read_content(content[: rng.choice([None] * 9 + [rng.randrange(len(content))])])
        except ValueError:
            refused += 1
    assert 100 < refused < 900


@pytest.mark.parametrize(
    ("name", "shape"),
    [("dimacs/nb_L2_bessel.mat.gz", (123, 2641)), ("dimacs/sched_50_50_scaled.mat.gz", (2526, 4977))],
)
def test_public_files_with_big_endian_and_narrow_types(name, shape):
    problem = read(data_file(name))
    assert (problem.A.shape, problem.A.dtype, problem.c.dtype) == (shape, np.float64, np.float64)


def test_public_files_of_the_other_layouts():
    assert solve(read(data_file("maros/HS118.mat"))).objective == pytest.approx(664.82045)
    assert solve(read(data_file("infeasible/lpi_galenet.mat"))).status == "primal_infeasible"
