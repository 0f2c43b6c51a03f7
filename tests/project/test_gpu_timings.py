"""The table of `make bench-gpu`, at tiny sizes on the stand-in."""

from benchmarks import gpu_timings
from gpusocp.backends import get_backend


def lines(capsys):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in capsys.readouterr().out.splitlines()[4:]]


def test_every_call_is_timed_and_agrees_with_the_cpu(standin, capsys):
    assert gpu_timings.main(["--gigabytes", "2e-5"]) == 0
    rows = lines(capsys)
    assert [row[0] for row in rows] == list(gpu_timings.CALLS)
    assert all(float(row[2]) > 0 < float(row[3]) and float(row[-1]) < 1e-6 for row in rows)


def test_a_failure_on_the_gpu_is_a_row_of_the_table(standin, capsys):
    get_backend("cupy")
    standin.memory_limit = standin.live_bytes + 50_000
    assert gpu_timings.main(["--gigabytes", "1e-4", "--only", "Gaussian"]) == 1
    assert "OutOfMemoryError" in lines(capsys)[0][-2]
