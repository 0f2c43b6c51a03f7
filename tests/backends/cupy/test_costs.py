"""What the CuPy back end asks of a GPU, counted on the stand-in: launches, waits, allocations and transfers."""

import mmap
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.gpu_kernels import measure_traffic
from gpusocp.backends import SpectralMatrix, get_backend
from gpusocp.backends.cupy.launcher import TILE
from gpusocp.backends.cupy.tiles import Tiles, plan_tiles
from tests.support.gpu.emulator import compiler_found
from tests.support.gpu.requirements import require

MIXES = {"tiny": [3] * 2000, "huge": [5000], "mixed": [1, 2, 3, 40, 300, 1000, 3000, 2500] * 2}


@pytest.fixture
def gpu(standin):
    return get_backend("cupy")


class Newton:
    """The parts of a Newton system, with one dense row and one dense column in A."""

    def __init__(self, gpu, sizes, columns=1500):
        rng = np.random.default_rng(0)
        xp = gpu.xp
        self.cones = cones = gpu.cones(2, 50, np.array(sizes))
        A = sp.random_array((cones.size, columns), density=2 / columns, rng=rng, format="lil")
        A[0, :] = 1.0
        A[:, 0] = 1.0
        self.A = gpu.matrix(A.tocsr())
        self.P = gpu.matrix(sp.eye_array(columns, format="csr"))
        self.w, self.d = (gpu.asarray(rng.standard_normal(cones.size)) for _ in range(2))
        eig_mid, eig_plus, eig_minus, inverse_tail_norm = (xp.empty(cones.n_blocks) for _ in range(4))
        self.jacobian = SpectralMatrix(eig_mid, eig_plus, eig_minus, self.w, inverse_tail_norm)
        cones.project(self.w, xp.empty(cones.size), self.jacobian)
        self.product = gpu.normal_product(self.A, cones, self.jacobian)
        self.P.prepare()  # a matrix is uploaded when it is first used, which in a solve is before any Krylov step
        self.ones = xp.ones(columns)
        self.spare = xp.empty(columns)


def assert_stays_on_the_device(counts):
    """Check that there was no wait, allocation or transfer."""
    assert (counts.synchronisations, counts.allocations, counts.uploads, counts.downloads) == (0, 0, [], [])


@pytest.mark.parametrize("step", ["cg_step", "qmr_step"])
@pytest.mark.parametrize("mix", MIXES)
def test_a_krylov_iteration_takes_six_launches_or_eight_with_p(gpu, standin, mix, step):
    system = Newton(gpu, MIXES[mix])
    krylov = gpu.krylov(len(system.ones))
    with standin.counting() as whole:
        krylov.start(system.ones, system.ones, system.ones, 0.0)
        with standin.counting() as iteration:
            system.product(krylov.direction, krylov.Ap)
            with standin.counting() as curvature:
                system.P.matvec(krylov.direction, system.spare)
                gpu.axpy(1.0, system.spare, krylov.Ap)
            getattr(krylov, step)()
    assert iteration.launches <= 8 and iteration.launches - curvature.launches <= 6
    assert_stays_on_the_device(whole)
    with standin.counting() as poll:
        assert krylov.poll()[:2] == (False, 1)
    assert poll.synchronisations == 1 and gpu.poll_interval >= 10


@pytest.mark.parametrize("mix", MIXES)
def test_a_line_search_trial_is_one_launch_and_one_number(gpu, standin, mix):
    system = Newton(gpu, MIXES[mix])
    system.cones.line_search_derivative(system.w, system.d)
    with standin.counting() as counts:
        trial = system.cones.line_search_derivative(system.w, system.d)
        assert 0 < trial(0.5) < trial(1.0)
    assert (counts.launches, counts.synchronisations, counts.allocations) == (3, 2, 0)
    assert (counts.uploads, counts.downloads) == ([], [8, 8])


def test_rebuilding_the_normal_product_costs_nothing(gpu, standin):
    system = Newton(gpu, MIXES["mixed"])
    with standin.counting() as counts:
        gpu.normal_product(system.A, system.cones, system.jacobian)
    assert counts.launches == 0
    assert_stays_on_the_device(counts)


@pytest.mark.parametrize("shape", [(10, 30), (900, 300), (5, 9000)])
def test_a_low_rank_product_takes_two_launches_and_reuses_its_memory(gpu, standin, shape):
    rows = gpu.xp.ones(shape)
    weights = gpu.xp.ones(shape[0])
    x = gpu.xp.ones(shape[1])
    out = gpu.xp.empty(shape[1])
    gpu.low_rank_product(rows, weights)
    with standin.counting() as counts:
        gpu.low_rank_product(rows, weights)(x, out)
    assert 1 <= counts.launches <= 2
    assert_stays_on_the_device(counts)


def test_dots_wait_once(gpu, standin):
    x = gpu.xp.ones(3000)
    with standin.counting() as counts:
        assert gpu.dots(*[(x, x)] * 13) == [3000.0] * 13
    assert (counts.launches, counts.synchronisations) == (2, 1)


@pytest.mark.parametrize("layout", [sp.csr_array, np.array])
def test_the_normal_product_does_not_read_inactive_rows(gpu, layout):
    cones = gpu.cones(0, 1, np.array([3, 2000, 3]))
    xp = gpu.xp
    w = np.zeros(cones.size)
    matrix = np.full((cones.size, 2), np.nan)
    w[-3] = 1.0
    matrix[-3:] = 1.0
    eig_mid, eig_plus, eig_minus, inverse_tail_norm = (xp.empty(cones.n_blocks) for _ in range(4))
    jacobian = SpectralMatrix(eig_mid, eig_plus, eig_minus, gpu.asarray(w), inverse_tail_norm)
    out = xp.empty(2)
    cones.project(jacobian.tail_vector, xp.empty(cones.size), jacobian)
    gpu.normal_product(gpu.matrix(layout(matrix)), cones, jacobian)(xp.ones(2), out)
    assert out.tolist() == [6.0, 6.0]


@pytest.mark.parametrize("largest", [1, 4, 100, 512, 1024, 5000])
def test_tiles_cover_every_entry_once_and_are_well_filled(largest):
    starts = np.cumsum([7, *np.random.default_rng(largest).integers(0, largest + 1, 20_000)])
    table, pieces = plan_tiles(starts)
    assert (table[:pieces, 6] > 1).all() and not table[pieces:, 6].any()
    begin, end, first, count = table[np.lexsort((table[:, 0], table[:, 2]))].T[:4]
    assert_array_equal(np.append(begin, starts[-1]), np.append(starts[0], end))
    assert count[np.unique(first, return_index=True)[1]].sum() == len(starts) - 1
    assert max((end - begin).max(), count.max()) <= TILE
    assert np.maximum(end - begin, count).mean() > 0.45 * TILE


def test_threads_streams_and_devices_do_not_share_scratch(gpu):
    def scratch():
        return gpu.launcher.reduction()[0]

    def on_second_device():
        with gpu.xp.cuda.Device(1):
            return scratch(), gpu.dots((gpu.xp.ones(2000),) * 2)

    mine = scratch()
    assert scratch() is mine
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(scratch).result() is not mine
    with gpu.xp.cuda.Stream():
        assert scratch() is not mine
    other, dots = on_second_device()
    assert other.device.id == 1 and dots == [2000.0]


def untouched(gpu, shape, dtype=np.float64):
    """Return a device array and its host view, on zero pages that take no memory until they are used."""
    no_reserve = getattr(mmap, "MAP_NORESERVE", 0x4000)
    pages = mmap.mmap(-1, int(np.prod(shape)) * np.dtype(dtype).itemsize, flags=mmap.MAP_PRIVATE | no_reserve)
    view = np.frombuffer(pages, dtype).reshape(shape)
    return gpu.xp.asarray(SimpleNamespace(__cuda_array_interface__=view.__array_interface__, keep=view)), view


LARGE_OFFSET = 2**31 + 5


def test_cone_offsets_beyond_32_bits(gpu):
    w, host_w = untouched(gpu, LARGE_OFFSET + 2003)
    out, host_out = untouched(gpu, LARGE_OFFSET + 2003)
    host_w[[LARGE_OFFSET + 1, LARGE_OFFSET + 2002]] = 2.0, 4.0
    cones = gpu.cones(LARGE_OFFSET, 0, np.array([3, 2000]))
    cones._grid = cones._tiles.count  # leaves out the two billion linear entries
    cones.project(w, out)
    assert_array_equal(
        host_out[[LARGE_OFFSET, LARGE_OFFSET + 1, LARGE_OFFSET + 3, LARGE_OFFSET + 2002]], [1.0, 1.0, 2.0, 2.0]
    )


def test_sparse_offsets_beyond_32_bits(gpu):
    values, host_values = untouched(gpu, LARGE_OFFSET + 2003)
    columns, _ = untouched(gpu, LARGE_OFFSET + 2003, np.int32)
    host_values[LARGE_OFFSET:] = 1.0
    tiles = Tiles(gpu.launcher, LARGE_OFFSET + np.array([0, 3, 2003]))
    x = gpu.xp.ones(1)
    out = gpu.xp.empty(2)
    arguments = (*tiles.arguments, columns, values, x, out, None, None, False, *gpu.launcher.reduction())
    gpu.launcher.launch("csr_product", tiles.count, *arguments)
    assert out.tolist() == [3.0, 2000.0]


def test_dense_offsets_beyond_32_bits(gpu):
    rows = 2**13 + 1
    columns = 2**18
    matrix, host_matrix = untouched(gpu, (rows, columns))
    host_matrix[-1] = 1.0
    only_last = gpu.asarray(np.arange(rows) // (rows - 1) * 1.0)
    out = gpu.xp.empty(rows)
    gpu.matrix(matrix).matvec(gpu.xp.ones(columns), out, (only_last, gpu.xp.arange(rows)))
    assert_allclose(out.get(), columns * only_last.get())


def test_a_sparse_dimension_beyond_32_bits_is_refused(gpu):
    with pytest.raises(ValueError, match="at most 2"):
        gpu.matrix(sp.csr_array((1, LARGE_OFFSET)))


@pytest.mark.repeat
def test_no_kernel_reads_its_data_twice_without_need():
    require(compiler_found(), "a C++ compiler")
    # Either a sum must end before a second pass can begin, or several blocks read the same part of x.
    must_reread = {
        ("project", "cones: one"): 1.6,
        ("apply", "cones: one"): 1.75,
        ("matvec", "dense 4 × 7500"): 1.7,
        ("low_rank_product", "dense 4 × 7500"): 2.3,
        ("matvec", "sparse: five random entries a row"): 3.2,
        ("squared_distances", "float32 300 × 100"): 1.3,
    }
    for case, _, moved in measure_traffic(entries=30_000):
        most = must_reread.get((case.operation, case.data), 1.6 if case.data == "vectors" else 1.2)
        assert 1.0 <= moved / case.least_bytes <= most, case[:2]
