"""Data that is not in memory: beyond the device, in files, and in Dask arrays."""

import os
import pickle
import signal

import numpy as np
import pytest

from gpusocp import enclosing_ball, lasso, sqrt_lasso
from gpusocp.algorithm import working_set
from gpusocp.backends.cupy import transfers
from gpusocp.backends.cupy.backend import CupyBackend
from gpusocp.backends.cupy.scan import CupyScan
from gpusocp.backends.rates import A100
from gpusocp.linsys import SolveStats
from gpusocp.models.ball.model import BallModel
from gpusocp.sources import arrays
from gpusocp.sources.cluster import DaskSource
from tests.support.model_checks import assert_encloses, assert_lasso_optimal, assert_smallest, regression
from tests.support.spies import spy


def balls(m, d):
    rng = np.random.default_rng(0)
    return rng.standard_normal((m, d)), rng.random(m)


def assert_solves_all(X, y, stored_X, stored_y, **settings):
    """Solve a ball, a Lasso and a square-root Lasso on the stored copies of X and y. Check and return the results."""
    ball = enclosing_ball(stored_X, **settings)
    assert_smallest(ball, X)
    top = abs(X.T @ (y - y.mean())).max()
    plain = lasso(stored_X, stored_y, 0.3 * top, fit_intercept=True, **settings)
    assert_lasso_optimal(plain, X, y, False, intercept=True)
    root = sqrt_lasso(stored_X, stored_y, 0.8 * top / np.linalg.norm(y), **settings)
    assert_lasso_optimal(root, X, y, True)
    return ball, plain, root


@pytest.fixture
def small_tiles(monkeypatch):
    """Shrink the tiles, so that small data is scanned in many."""
    for name, value in {
        "VIEW_ENTRIES": 20000,
        "DEVICE_ENTRIES": 20000,
        "COPY_ENTRIES": 20000,
        "MIN_ROWS": 16,
        "MIN_ROWS_BY_COLUMNS": 32,
    }.items():
        monkeypatch.setattr(arrays, name, value)


@pytest.fixture
def device_scans(monkeypatch):
    """The heights of the tiles that the GPU scans, leaving out the much smaller ones of the working set."""
    heights = []
    sums = CupyScan._sums

    def counted(scan, tile, *arguments, **keywords):
        if len(tile) > 1000:
            heights.append(len(tile))
        return sums(scan, tile, *arguments, **keywords)

    monkeypatch.setattr(CupyScan, "_sums", counted)
    return heights


def test_host_data_that_fits_is_sent_to_the_device_once(standin, device_scans):
    centers, _ = balls(20000, 6)
    with standin.counting() as counts:
        result = enclosing_ball(centers, backend="cupy")
    assert_smallest(result, centers)
    assert len(device_scans) == result.scans > 1
    assert centers.nbytes <= sum(counts.uploads) < 1.5 * centers.nbytes
    assert sum(counts.downloads) < 0.1 * centers.nbytes


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("streams", [True, False], ids=["slow host", "fast host"])
def test_data_larger_than_the_device_is_scanned_where_that_is_faster(
    standin, monkeypatch, device_scans, streams, order
):
    monkeypatch.setattr(transfers, "STAGING_ENTRIES", 4000)
    monkeypatch.setattr(CupyBackend, "rates", A100._replace(byte_seconds=1e-12 if streams else 1e-9))
    X, y = regression(40000, 5, used=2)
    X = np.asarray(X, order=order)
    standin.memory_limit = X.nbytes // 2
    with standin.counting() as counts:
        results = assert_solves_all(X, y, X, y, backend="cupy")
    assert {result.backend for result in results} == {"cupy"}
    assert bool(device_scans) == streams
    assert (sum(counts.uploads) > sum(result.scans for result in results) * X.nbytes) == streams


def test_a_sparse_matrix_larger_than_the_device(standin):
    X, y = regression(9000, 30, used=2, density=0.3)
    standin.memory_limit = X.data.nbytes // 2
    assert_lasso_optimal(lasso(X, y, 0.5 * abs(X.T @ y).max(), backend="cupy"), X, y, False)


@pytest.mark.parametrize("order", "CF")
def test_host_data_sent_through_pinned_buffers(cupy, monkeypatch, order):
    monkeypatch.setattr(transfers, "STAGING_ENTRIES", 1000)
    X, y = regression(3000, 5, used=2)
    assert_solves_all(X, y, np.asarray(X, order=order), y, backend="cupy")


def test_device_data_in_many_tiles(cupy, small_tiles):
    X, y = regression(12000, 25)
    results = assert_solves_all(X, y, cupy.asarray(X, order="F"), cupy.asarray(y))
    assert isinstance(results[1].coef, cupy.ndarray)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(6000, 30), (60, 3000), (2500, 700)])
def test_memory_maps(cpu_backend, tmp_path, small_tiles, shape, order):
    X, y = regression(*shape)
    np.save(tmp_path / "X.npy", np.asarray(X, order=order))
    np.save(tmp_path / "y.npy", y)
    stored = (np.load(tmp_path / name, mmap_mode="r") for name in ("X.npy", "y.npy"))
    assert max(result.scans for result in assert_solves_all(X, y, *stored, backend=cpu_backend)) <= 5


@pytest.mark.parametrize(
    ("shape", "chunks"), [((6000, 30), (700, 30)), ((6000, 30), (4000, 4)), ((60, 3000), (25, 900))]
)
def test_zarr_arrays(tmp_path, small_tiles, shape, chunks):
    zarr = pytest.importorskip("zarr")
    X, y = regression(*shape)
    stored_X = zarr.create_array(tmp_path / "X", data=X, chunks=chunks)
    stored_y = zarr.create_array(tmp_path / "y", data=y)
    assert max(result.scans for result in assert_solves_all(X, y, stored_X, stored_y)) <= 5
    stored_X[55, 29] = np.nan
    with pytest.raises(ValueError, match=r"NaN at position \(55, 29\)"):
        enclosing_ball(stored_X)


def test_long_scans_show_progress_under_verbose(small_tiles, monkeypatch, capsys):
    monkeypatch.setattr(working_set, "PROGRESS_SECONDS", 0.0)
    centers, _ = balls(4000, 10)
    enclosing_ball(centers)
    assert not capsys.readouterr().out
    enclosing_ball(centers, verbose=True)
    assert "scanning, 50% done" in capsys.readouterr().out


def test_the_time_limit_stops_a_scan_of_a_file_but_not_the_first(tmp_path, small_tiles, monkeypatch):
    centers, radii = balls(6000, 10)
    np.save(tmp_path / "centers.npy", centers)
    stored = np.load(tmp_path / "centers.npy", mmap_mode="r")
    scan = BallModel.scan
    assert enclosing_ball(stored, radii, time_limit=1e-9).scans == 1

    def scan_too_late(model):
        monkeypatch.setattr(SolveStats, "seconds", 1e9)
        scan(model)

    monkeypatch.setattr(BallModel, "scan", scan_too_late)
    result = enclosing_ball(stored, radii, time_limit=1e6)
    assert (result.status, result.scans) == ("time_limit", 1) and result.newton_steps > 0
    assert_encloses(result, centers, radii)


@pytest.fixture(scope="module")
def da():
    return pytest.importorskip("dask.array")


def test_dask_without_a_client(da):
    X, y = regression(3000, 20)
    assert_solves_all(X, y, da.from_array(X, ((1000, 0, 2000), (7, 0, 13))), y)
    unknown = da.from_array(X)[da.from_array(y) > 0]
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        enclosing_ball(unknown)


def test_dask_blocks_on_a_device(da, cupy, monkeypatch):
    import dask

    X, y = regression(300, 4, used=2)
    blocks = {("blocks", i, 0): cupy.asarray(X[150 * i : 150 * (i + 1)]) for i in range(2)}
    stored = da.Array(blocks, "blocks", ((150, 150), (4,)), meta=cupy.zeros((0, 0)))
    scanned = []
    monkeypatch.setattr(CupyScan, "squared_distances", spy(CupyScan.squared_distances, scanned))
    with dask.config.set(scheduler="synchronous"):
        ball, plain, _ = assert_solves_all(X, y, stored, y)
    assert isinstance(ball.center, cupy.ndarray) and isinstance(plain.coef, cupy.ndarray)
    assert len(scanned) == 2 * ball.scans


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((4000, 20), (1000, 20)), ((4000, 20), ((1, 2500, 37, 1462), (3, 17))), ((50, 2000), ((20, 30), (1200, 1, 799)))],
)
def test_a_cluster_gives_the_same_answers(da, client, shape, chunks):
    X, y = regression(*shape)
    results = assert_solves_all(X, y, da.from_array(X, chunks).persist(), da.from_array(y, 33 + len(y) // 3))
    assert results[0].radius == pytest.approx(enclosing_ball(X).radius, rel=1e-10)
    assert results[1].objective == pytest.approx(lasso(X, y, results[1].alpha, fit_intercept=True).objective, rel=1e-10)


def test_a_nan_on_a_cluster_is_reported_with_its_position(da, client):
    X, y = regression(900, 10)
    X[700, 8] = np.nan
    stored = da.from_array(X, ((100, 500, 300), (4, 6)))
    for call in (lambda: enclosing_ball(stored), lambda: lasso(stored, y, 1.0)):
        with pytest.raises(ValueError, match=r"must be finite, but has NaN at position \(700, 8\)"):
            call()


def test_bytes_to_the_client_do_not_grow_with_the_rows_of_a_block(da, client, monkeypatch):
    wait = DaskSource._wait
    received = []

    def measured(source, total, markers):
        result = wait(source, total, markers)
        received.append(len(pickle.dumps(result)))
        return result

    monkeypatch.setattr(DaskSource, "_wait", measured)
    largest = []
    for rows in (5000, 50000):
        X = da.random.default_rng(0).standard_normal((2 * rows, 10), chunks=(rows, 10)).persist()
        for call in (lambda X=X: enclosing_ball(X), lambda X=X: lasso(X, X[:, 0] + X[:, 1] ** 2, 100.0)):
            received.clear()
            assert call().status == "optimal"
            largest.append(max(received))
    assert largest[2:] == pytest.approx(largest[:2], rel=0.01)


def test_a_worker_killed_during_a_scan_changes_nothing(da, client, monkeypatch):
    centers, radii = balls(20000, 10)
    stored = da.from_array(centers, (2500, 10)).persist()
    wait = DaskSource._wait
    killed = []
    workers = client.run(os.getpid)

    def kill_in_the_second_scan(source, total, markers):
        if source.scans == 1 and not killed:
            keys_of_worker = client.has_what()
            killed.append(workers[max(keys_of_worker, key=lambda worker: len(keys_of_worker[worker]))])
            os.kill(killed[0], signal.SIGKILL)
        return wait(source, total, markers)

    monkeypatch.setattr(DaskSource, "_wait", kill_in_the_second_scan)
    result = enclosing_ball(stored, radii)
    assert killed
    assert_smallest(result, centers, radii)
    assert result.radius == pytest.approx(enclosing_ball(centers, radii).radius, rel=1e-10)
    client.wait_for_workers(2, timeout=60)  # closing while the worker restarts is noisy
