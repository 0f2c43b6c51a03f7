"""`solve_batch`: each answer is checked from first principles, and against `solve`."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from gpusocp import Cones, Problem, Status, gradients, solve, solve_batch
from gpusocp.batch import plan, stepping
from gpusocp.batch.data import BatchData
from gpusocp.derivative.batched import batch_gradients
from tests.support.checks import assert_certificate, assert_optimal
from tests.support.problems import DISC_A, MIXED, planted

DISC = {"A": DISC_A, "b": [1, 0, 0], "cones": Cones(soc=[3])}
SMALL = Cones(zero=1, free=1, nonneg=3, soc=[3], rsoc=[3])


def stacked(problems):
    """Return the arguments (q, A, b, cones, P) of `solve_batch` for a list of problems."""

    def stack(name):
        return np.array([v.toarray() if sp.issparse(v) else v for v in (getattr(p, name) for p in problems)])

    return stack("q"), stack("A"), stack("b"), problems[0].cones, None if problems[0].P is None else stack("P")


def solvable(count, cones=MIXED, variables=10, quadratic=False):
    return [planted(seed, cones, variables, quadratic, density=0.8)[0] for seed in range(count)]


def mixed(count, quadratic, cones=MIXED, variables=10):
    """Return problems that are in turn solvable, infeasible, unbounded, both, badly scaled, and with an infinite or a
    large bound.
    """
    problems = []
    bound = cones.zero + cones.free
    widths = [1] * (bound + cones.nonneg) + [*cones.soc, *cones.rsoc]
    for index, problem in enumerate(solvable(count, cones, variables, quadratic)):
        q = problem.q.copy()
        A = problem.A.toarray()
        b = problem.b.copy()
        P = problem.P.toarray() + np.eye(variables) if quadratic else None
        kind = index % 7
        rng = np.random.default_rng(index)
        if kind in (1, 3):
            A[bound + 1] = -A[bound]
            b[bound + 1] = -b[bound] - 1
        if kind in (2, 3):
            A[:, 0] = 0.0
            q[0] = -1.0
            A[bound + 2, 0] = -1.0
            b -= problem.A[:, [0]].toarray()[:, 0] * (kind == 2) * solve(problem).x[0]
            if quadratic:
                P[0] = P[:, 0] = 0.0
        if kind == 4:
            rows = np.repeat(10 ** rng.uniform(-3, 3, len(widths)), widths)
            columns = 10 ** rng.uniform(-3, 3, variables)
            cost = 10 ** rng.uniform(-6, 6)
            q = cost * columns * q
            A = rows[:, None] * A * columns
            b = rows * b
            P = cost * columns[:, None] * P * columns if quadratic else None
        if kind >= 5:
            b[bound + index % 3] = np.inf if kind == 5 else 1e20
        problems.append(Problem(q, A, b, cones, P))
    return problems


def assert_agrees(problems, results):
    """Check each result from first principles, and against `solve` on the same problem."""
    for problem, result in zip(problems, results, strict=True):
        alone = solve(problem, backend="numpy")
        assert result.status == alone.status
        assert result.objective == pytest.approx(alone.objective, rel=1e-6)
        (assert_optimal if result.status == "optimal" else assert_certificate)(problem, result)


def one_by_one(results):
    return len(results.solved_alone)


@pytest.mark.parametrize("quadratic", [False, True])
def test_a_mixed_batch_agrees_with_solve(cpu_backend, quadratic):
    problems = mixed(21, quadratic)
    results = solve_batch(*stacked(problems), backend=cpu_backend)
    assert set(results.status) == {"optimal", "primal_infeasible", "dual_infeasible"}
    assert (results.status[results.solved_alone] == "optimal").sum() <= 1
    assert_agrees(problems, results)


def test_results_are_where_the_data_was(backend, to_backend):
    problems = mixed(7, True, SMALL, 4)
    q, A, b, cones, P = stacked(problems)
    results = solve_batch(*map(to_backend, (q, A, b)), cones, to_backend(P), backend=backend)
    assert {type(part) for part in (results.x, results.y, results.s, results.objective)} == {type(to_backend(q))}
    assert (results.backend, list(results.solved_alone)) == (backend, [1, 2, 3])  # those without a solution
    assert_agrees(problems, results)


@pytest.mark.parametrize("batched", ["q", "A", "b", "P", "qb", "AP"])
def test_any_part_may_be_shared(cpu_backend, batched):
    problem = solvable(1, quadratic=True)[0]
    rng = np.random.default_rng(0)
    shared = {"q": problem.q, "A": problem.A, "b": problem.b, "P": problem.P + sp.eye_array(10)}
    own = [{name: rng.uniform(1, 2) * shared[name] for name in batched} for _ in range(4)]
    data = shared | {name: [values[name] for values in own] for name in batched}
    results = solve_batch(**data, cones=MIXED, backend=cpu_backend)
    assert one_by_one(results) == 0
    assert_agrees([Problem(**shared | values, cones=MIXED) for values in own], results)


def test_the_result_and_its_items():
    q = np.array([[-3, -4], [0, 2], [1, 0]], np.float32)
    results = solve_batch(q, **DISC)
    assert results.x == pytest.approx(-q / np.linalg.norm(q, axis=1, keepdims=True), abs=1e-7)
    assert results.objective == pytest.approx([-5, -2, -1])
    assert (results.status == "optimal").all()
    assert results.status[0] is Status.optimal
    assert len(results) == len(list(results)) == 3
    assert np.array_equal(results[-1].y, results.y[2])
    assert len(results[1].history) == results[1].iterations > 0
    assert results[1].residuals == results[1].history[-1].residuals
    assert "3 optimal" in repr(results)
    assert gradients(Problem(q[0], **DISC), results[0], [1, 0]).q == pytest.approx([-0.128, 0.096])
    with pytest.raises(IndexError, match="no problem 3"):
        results[3]


@pytest.mark.parametrize(("q", "count"), [(np.zeros((0, 2)), 0), ([-3, -4], 1), ([[-3, -4]], 1)])
def test_batches_of_none_and_one(q, count):
    assert solve_batch(q, **DISC).x == pytest.approx(np.tile([0.6, 0.8], (count, 1)))


@pytest.mark.parametrize("cones", [Cones(), Cones(zero=2), Cones(free=2), Cones(nonneg=2), Cones(soc=[1, 1])])
def test_cones_of_one_kind(cpu_backend, cones):
    problems = [Problem(q, np.eye(cones.size, 3), np.ones(cones.size), cones, np.eye(3)) for q in -2 * np.eye(3)]
    assert_agrees(problems, solve_batch(*stacked(problems), backend=cpu_backend))


def sixth_power(least):
    """Minimise t with x⁶ ≤ t and x ≥ least, by cones in which u·v ≥ w² is written with u + v and u − v."""
    x, square, cube, t, one = np.eye(5)
    rows = [x - least * one]
    for u, v, w in ((square, one, x), (cube, x, square), (t, one, cube)):
        rows += [u + v, u - v, 2 * w]
    return Problem(t[:4], -np.array(rows)[:, :4], np.array(rows)[:, 4], Cones(nonneg=1, soc=[3, 3, 3]))


def test_a_false_ray_is_not_reported():
    least = np.array([1.0, 2.0, 50.0, 300.0])
    results = solve_batch(*stacked([sixth_power(value) for value in least]))
    assert list(results.status) == [solve(sixth_power(value)).status for value in least]
    assert results.objective == pytest.approx(least**6, rel=1e-6)


def test_a_large_bound_that_matters_is_kept():
    q = [[-1, 1], [1, 1], [-1, 1]]
    b = [[1e7, 1, 1], [1e7, 1, 1], [np.inf, 1, 1]]
    for P, reached in ((None, -np.inf), (np.diag([1e-8, 0]), -5e7 - 1)):
        results = solve_batch(q, [[1, 0], [0, -1], [-1, 0]], b, Cones(nonneg=3), P)
        assert results.x[:2, 0] == pytest.approx([1e7, -1])
        assert results.objective[2] == pytest.approx(reached)


def test_what_cannot_be_stepped_together_goes_to_solve(monkeypatch):
    problems = solvable(3)
    q, A, b, cones, _ = stacked(problems)
    runs = [solve_batch(q, A, b, cones, method="alm"), solve_batch(q, list(map(aslinearoperator, A)), b, cones)]
    for module, name in ((stepping, "MAX_STEPS"), (plan, "MAX_FLOPS")):
        monkeypatch.setattr(module, name, 2)
        runs.append(solve_batch(q, A, b, cones))
    for results in runs:
        assert one_by_one(results) == 3
        assert_agrees(problems, results)


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_hard_problem_does_not_change_the_others():
    q, A, b, cones, _ = stacked(solvable(6))
    calm = solve_batch(q, A, b, cones)
    A[2] *= 1e200
    q[4] *= 1e300
    results = solve_batch(q, A, b, cones)
    others = [0, 1, 3, 5]
    assert results.x[others] == pytest.approx(calm.x[others], abs=1e-8)
    assert np.array_equal(results.iterations[others], calm.iterations[others])
    assert [results.status[i] for i in (2, 4)] == [solve(Problem(q[i], A[i], b[i], cones)).status for i in (2, 4)]


def test_memory_does_not_grow_with_the_batch(monkeypatch):
    monkeypatch.setattr(plan, "HOST_BYTES", 2**20)
    problem = planted(0, Cones(soc=[41]), 40)[0]
    peaks = []
    for count in (2, 8, 40):
        A = np.tile(problem.A.toarray(), (count, 1, 1))
        tracemalloc.start()
        results = solve_batch(problem.q, A, problem.b, problem.cones, backend="numpy")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]
    assert_optimal(problem, results[39])


def test_warm_starts(cpu_backend):
    problems = mixed(7, True)
    q, *rest = stacked(problems)
    cold = solve_batch(q, *rest, backend=cpu_backend)
    is_solved = cold.status == "optimal"
    again = solve_batch(q, *rest, warm_start=cold, backend=cpu_backend)
    assert not again.iterations[is_solved].any()
    assert np.array_equal(again.status, cold.status)
    q = q * np.linspace(1, 1.01, 10)
    moved = [Problem(cost, p.A, p.b, p.cones, p.P) for cost, p in zip(q, problems, strict=True)]
    for start in (cold, (cold.x, cold.y)):
        warm = solve_batch(q, *rest, warm_start=start, backend=cpu_backend)
        assert warm.iterations[is_solved].sum() < 0.6 * cold.iterations[is_solved].sum()
        assert_agrees(moved, warm)
    assert_agrees(moved, solve_batch(q, *rest, warm_start=(1e9 * cold.x[0], -cold.y[0]), backend=cpu_backend))


def test_limits(capsys):
    data = stacked(solvable(3))
    limited = solve_batch(*data, max_iter=2, verbose=True)
    assert (list(limited.status), list(limited.iterations)) == (["iteration_limit"] * 3, [2] * 3)
    assert capsys.readouterr().out.count("interior") == 2
    assert set(solve_batch(*data, max_iter=0).status) == {"iteration_limit"}
    assert set(solve_batch(*data, warm_start=limited).status) == {"optimal"}

    def press_control_c(_):
        raise KeyboardInterrupt

    for method in ("auto", "alm"):
        assert set(solve_batch(*data, method=method, time_limit=1e-9).status) == {"time_limit"}
        for callback in (lambda entry: entry.iteration == 2, press_control_c):
            assert set(solve_batch(*data, method=method, callback=callback).status) == {"interrupted"}


@pytest.mark.parametrize("moment", range(1, 9))
def test_an_interruption_leaves_no_false_status(moment):
    problems = [Problem(q, **DISC) for q in ([-3, -4], [1, 1e-3], [-3, -4.2])]
    calls = iter(range(1, 100))
    start = solve(problems[0], tol=1e-4)

    def press_control_c(_):
        if next(calls) == moment:
            raise KeyboardInterrupt

    results = solve_batch(*stacked(problems), warm_start=start, callback=press_control_c)
    for problem, result in zip(problems, results, strict=True):
        if result.status != "interrupted":
            assert_optimal(problem, result)


def spoiled(array, place, value):
    array = array.copy()
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("q", lambda q: spoiled(q, (3, 1), np.nan), "problem 3: q must be finite, but has NaN at position 1"),
        ("A", lambda A: spoiled(A, (4, 0, 2), np.inf), r"problem 4: A must be finite.*\(0, 2\)"),
        ("b", lambda b: spoiled(b, (2, 0), np.inf), "problem 2: b has inf at position 0"),
        ("P", lambda P: spoiled(P, (1, 0, 1), 9.0), "problem 1: P must be symmetric"),
        ("P", lambda P: spoiled(P, 3, -np.eye(10)), "problem 3: the problem is not convex"),
        ("P", lambda P: spoiled(P, (2, 3, 3), np.nan), "problem 2: P must be finite"),
        ("q", lambda q: [q[0, 1:], *q[1:]], "problem 0: q must have 10 entries"),
        ("A", lambda A: [*A[:4], A[4, 1:]], "problem 4: A must have shape"),
        ("A", lambda A: A[:, :, 1:], "problem 0: A must have shape"),
        ("b", lambda b: b[:4], "b has 4.*problem 4 is incomplete"),
        ("b", lambda b: b[None], "b must be a vector, or one for each problem"),
        ("q", lambda q: spoiled(q[0], 0, np.nan), "^q must be finite"),
        ("warm_start", lambda _: (np.zeros((4, 10)), np.zeros(MIXED.size)), "warm_start.x has 4 problems"),
    ],
)
def test_faulty_data_is_named(name, spoil, message):
    data = dict(zip(("q", "A", "b", "cones", "P"), stacked(solvable(5, quadratic=True)), strict=True))
    with pytest.raises(ValueError, match=message):
        solve_batch(**data | {name: spoil(data.get(name))})


def test_the_data_is_not_changed():
    q, A, b, cones, P = stacked(mixed(7, True))
    for array in (q, A, b, P):
        array.flags.writeable = False
    assert solve_batch(q, A, b, cones, P).status[0] == "optimal"


def test_launches_do_not_grow_with_the_batch(standin):
    q, A, b, cones, _ = stacked(solvable(2, SMALL, 4))
    counts = []
    for copies in (2, 2, 20):
        with standin.counting() as counted:
            results = solve_batch(*(np.repeat(part, copies, axis=0) for part in (q, A, b)), cones, backend="cupy")
        counts.append(counted.launches)
        assert set(results.status) == {"optimal"}
    assert counts[2] == counts[1] > 0


def test_gradients_of_a_batch_are_those_of_its_problems(backend):
    problems = [problem for index, problem in enumerate(mixed(7, True, SMALL, 9)) if index not in (1, 2, 3)]
    data = stacked(problems)
    dx = np.random.default_rng(0).standard_normal((4, 9))
    results = solve_batch(*data)
    found = batch_gradients(BatchData(*data), results, dx, backend=backend)
    assert not found.messages
    for index, problem in enumerate(problems):
        alone = gradients(problem, results[index], dx[index])
        assert np.r_[found.q[index], found.b[index]] == pytest.approx(np.r_[alone.q, alone.b], rel=1e-5, abs=1e-9)


def test_a_slice_is_a_batch_of_its_own():
    b = np.array([[1.0], [2.0], [1e9], [3.0]])
    results = solve_batch([-1.0], [[1.0]], b, Cones(nonneg=1))
    part = results[::-1][:3]
    assert (len(part), list(results.solved_alone), list(part.solved_alone)) == (3, [2], [1])
    assert part.x[:, 0] == pytest.approx([3, 1e9, 2]) and list(part.residuals.gap) == list(results.residuals.gap[:0:-1])
    for item, index in zip(part, (3, 2, 1), strict=True):
        assert (item.objective, item.history) == (results[index].objective, results[index].history)
    assert not solve_batch([-1.0], [[1.0]], b[:2], Cones(nonneg=1), warm_start=results[:2]).iterations.any()
    assert "0, of which 0" in repr(results[4:])


def test_problems_that_are_solved_alone_take_their_own_warm_starts_and_gradients():
    q = np.array([[-3.0, -4.0], [0.0, 0.0], [1.0, 0.0]])
    first = solve_batch(q, **DISC, method="alm")
    assert not solve_batch(q, **DISC, method="alm", warm_start=first).iterations.any()
    for method, results in (("alm", first), ("auto", solve_batch(q, **DISC))):
        found = batch_gradients(BatchData(q, **DISC, P=None), results, np.eye(2)[[0, 0, 0]], method=method)
        assert found.q[0] == pytest.approx([-0.128, 0.096], abs=1e-6)
        assert list(found.messages) == [1]  # without a cost, every point of the disc is a solution


def test_a_fault_in_a_later_chunk_of_large_quadratics_is_found(monkeypatch):
    monkeypatch.setattr("gpusocp.batch.arguments.HOST_ENTRIES", 4)
    monkeypatch.setattr("gpusocp.batch.data.LARGEST_SCREENED", 1)
    with pytest.raises(ValueError, match="problem 2"):
        solve_batch([0, 0], **DISC, P=np.array([np.eye(2), np.eye(2), -np.eye(2)]))


def test_a_problem_with_a_ray_goes_to_solve_and_keeps_its_earlier_steps():
    results = solve_batch([1.0, 1.0], DISC_A, [[1, 0, 0], [-1, 0, 0]], Cones(soc=[3]))
    assert list(results.status) == ["optimal", "primal_infeasible"] and list(results.solved_alone) == [1]
    assert results.iterations[1] > solve(Problem([1.0, 1.0], DISC_A, [-1, 0, 0], Cones(soc=[3]))).iterations
    assert [entry.iteration for entry in results[1].history] == list(range(1, results.iterations[1] + 1))


def test_newton_steps_from_a_warm_start_are_not_lost_to_a_limit():
    start = solve_batch([[-3, -4], [1, 0]], **DISC)
    moved = [[-3, -4.1], [1, 0.03]]
    before, after = (solve_batch(moved, **DISC, warm_start=start, max_iter=limit) for limit in (0, 1))
    assert (np.max(after.residuals, axis=0) < 0.1 * np.max(before.residuals, axis=0)).all()
