"""The progress bar: one for a whole call, and by default only on a terminal."""

import io
import pickle
import re
import sys
import threading

import numpy as np
import pytest

import gpusocp
from gpusocp import progress

RNG = np.random.default_rng(0)
X = RNG.standard_normal((40, 60))
Y = X[:, :5].sum(axis=1) + 0.1 * RNG.standard_normal(40)
DISC = {"A": [[0, 0], [-1, 0], [0, -1]], "b": [1, 0, 0], "cones": gpusocp.Cones(soc=[3])}


def estimator(name, y=Y, **parameters):
    """Fit the scikit-learn estimator of this name, or skip the test without that extra."""
    return getattr(pytest.importorskip("gpusocp.interfaces.sklearn"), name)(**parameters).fit(X, y)


CALLS = {
    "solve": lambda **s: gpusocp.solve(gpusocp.Problem(q=[-3, -4], **DISC), **s),
    "Solver": lambda **s: gpusocp.Solver(gpusocp.Problem(q=[-3, -4], **DISC), **s).solve(),
    "ball": lambda **s: gpusocp.enclosing_ball(X, **s),
    "lasso": lambda **s: gpusocp.lasso(X, Y, 1.0, **s),
    "path": lambda **s: gpusocp.sqrt_lasso_path(X, Y, [5.0, 3.0, 2.0], **s),
    "trust region": lambda **s: gpusocp.trust_region(X @ X.T - 50 * np.eye(40), Y, **s),
    "batch": lambda **s: gpusocp.solve_batch(X[:, :2], **DISC, **s),
    "targets": lambda **s: estimator("Lasso", np.c_[Y, -Y], alpha=0.1, **s),
    "folds": lambda **s: estimator("LassoCV", alphas=3, eps=0.1, cv=3, n_jobs=2, **s),
}
SEVERAL_SOLVES = ("path", "targets", "folds")


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def shown(monkeypatch):
    """A function that runs one of `CALLS` with a stream of this kind as standard error, and returns what it wrote."""

    def run(call, kind=Terminal, **settings):
        monkeypatch.setattr(sys, "stderr", kind())
        CALLS[call](backend="numpy", **settings)
        return sys.stderr.getvalue()

    return run


@pytest.fixture
def impatient(monkeypatch):
    """Every call counts as long, and every step is drawn."""
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0.0)
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0.0)
    monkeypatch.setattr(progress._ticker, "wake", lambda: None)


def percentages(text):
    return [int(number) for number in re.findall(r"gpusocp +(\d+)%", text)]


@pytest.mark.parametrize("call", CALLS)
def test_a_call_has_one_bar_that_only_moves_on(shown, impatient, call):
    text = shown(call, io.StringIO, progress=True)
    seen = percentages(text)
    assert text.count("\n") == 1
    assert seen == sorted(seen)
    assert (seen[0], seen[-1]) == (0, 100)
    assert call not in SEVERAL_SOLVES or any(30 < percentage < 70 for percentage in seen)


@pytest.mark.parametrize("call", CALLS)
def test_who_gets_no_bar(shown, impatient, call):
    assert shown(call, progress=False) == shown(call, io.StringIO) == shown(call, verbose=True) == ""


def test_a_short_call_shows_nothing(shown, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 1000.0)
    assert shown("solve") == ""


def test_a_terminal_is_left_clean_even_by_an_error(shown, impatient):
    with pytest.raises(ZeroDivisionError):
        shown("solve", callback=lambda entry: 1 / 0)
    *drawn, wiped, rest = sys.stderr.getvalue().split("\r")
    assert percentages(drawn[-1]) and wiped.isspace() and not rest
    assert percentages(shown("solve"))[0] == 0


def test_a_solve_that_is_cut_short_does_not_reach_the_end(shown, impatient):
    assert percentages(shown("solve", max_iter=1))[-1] < 100


def test_the_bar_appears_during_a_step_that_reports_nothing(monkeypatch):
    is_drawn = threading.Event()

    class Watched(Terminal):
        def write(self, text):
            is_drawn.set()

    monkeypatch.setattr(sys, "stderr", Watched())
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0.01)
    with progress.progress_bar(None):
        assert is_drawn.wait(120)


def test_the_setting_is_checked(shown):
    with pytest.raises(TypeError, match="progress must be True, False or None"):
        shown("solve", progress="yes")


def test_a_closed_stream_is_no_terminal_and_a_task_is_silent_in_another_process():
    stream = io.StringIO()
    stream.close()
    assert not progress._is_terminal(stream) and not progress._is_terminal(None)
    assert pickle.loads(pickle.dumps(progress._ProgressTask(progress._Display(io.StringIO(), 1.0)))).display is None
