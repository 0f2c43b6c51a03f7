"""The settings of a solve, their checks, and the suggestion that an unknown keyword gets."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from .backends import BACKEND_NAMES
from .result import Iteration

_CHOICES = {
    "backend": ("auto", *BACKEND_NAMES),
    "method": ("auto", "alm"),
    "linear_solver": ("auto", "direct", "cg", "qmr"),
}
# A misspelt name has at least this fraction of its letters in common with the one that was meant.
NEAR_SPELLING = 0.7
# What other solvers call our settings.
_SYNONYMS = {
    "tol": "eps epsilon accuracy precision tolerance atol rtol ftol gtol xtol abstol reltol feastol",
    "backend": "device gpu use_gpu cuda use_cuda engine platform",
    "method": "algorithm algo solver",
    "linear_solver": "use_indirect indirect direct linsys kktsolver kkt_solver direct_solve_method",
    "max_iter": "max_iters maxiter maxiters maxit max_it iters iterations n_iter max_epochs max_steps iteration_limit",
    "time_limit": "timeout max_time maxtime timelimit time_limit_secs time_limit_sec max_seconds deadline",
    "verbose": "verbosity disp display log quiet silent print_level output_flag",
    "callback": "callbacks monitor hook",
    "progress": "show_progress progress_bar progressbar pbar tqdm",
}


def _is_number(value: Any, kind: type) -> bool:
    """Return whether the value is a `Real` or an `Integral`, as `kind` says. Python counts a bool as both."""
    return isinstance(value, kind) and not isinstance(value, bool)


@dataclass(frozen=True)
class Settings:
    """What `solve`, `Solver` and the models accept as keywords.

    Parameters
    ----------
    tol : float, default 1e-8
        The bound on the four relative residuals.
    backend : {"auto", "numpy", "numba", "cupy"}, default "auto"
        Where to compute. "cupy" is the GPU, and "auto" chooses from an estimate of the work.
    method : {"auto", "alm"}, default "auto"
        "alm" is the augmented Lagrangian method alone. "auto" may put an interior phase before it.
    linear_solver : {"auto", "direct", "cg", "qmr"}, default "auto"
        How Newton systems are solved: by a factorisation, or by one of two Krylov methods.
    max_iter : int, default 500
        The limit on outer iterations, over all phases.
    time_limit : float, optional
        The limit in seconds.
    verbose : bool, default False
        Whether to print a line for each iteration.
    callback : callable, optional
        Called with each `Iteration`. A true return value stops the solve with the status `interrupted`.
    progress : bool, optional
        Whether to show a bar. None shows one after 3 s, on a terminal or in a notebook, unless `verbose`.

    Raises
    ------
    TypeError
        For a value of the wrong type.
    ValueError
        For a value that is out of range, or is not one of the choices.

    Examples
    --------
    Settings are passed as keywords, so an instance is unpacked.

    >>> from gpusocp import Cones, Problem, Settings, solve
    >>> settings = Settings(tol=1e-6, backend="numpy")
    >>> solve(Problem([1], [[-1]], [-2], Cones(nonneg=1)), **vars(settings)).backend
    'numpy'
    """

    tol: float = 1e-8
    backend: str = "auto"
    method: str = "auto"
    linear_solver: str = "auto"
    max_iter: int = 500
    time_limit: float | None = None
    verbose: bool = False
    callback: Callable[[Iteration], object] | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        """Raise `TypeError` for a value of the wrong type, and `ValueError` for one that is out of range."""
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value not in choices:
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
        if not _is_number(self.tol, Real):
            raise TypeError(f"tol must be a number, not {self.tol!r}")
        if not 0 < self.tol < math.inf:
            raise ValueError(f"tol must be positive and finite, not {self.tol!r}")
        if not _is_number(self.max_iter, Integral):
            raise TypeError(f"max_iter must be an integer, not {self.max_iter!r}")
        if self.max_iter < 0:
            raise ValueError(f"max_iter must not be negative, not {self.max_iter!r}")
        if self.time_limit is not None:
            if not _is_number(self.time_limit, Real):
                raise TypeError(f"time_limit must be a number of seconds or None, not {self.time_limit!r}")
            # Written with `not`, this refuses NaN too. Unlike for `tol`, inf is allowed, and means no limit.
            if not self.time_limit > 0:
                raise ValueError(f"time_limit must be positive, not {self.time_limit!r}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {self.callback!r}")
        # `progress` has three states, so its type is checked. `verbose` has two, and any truth value will do.
        if self.progress is not None and not isinstance(self.progress, bool):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}")


def _suggestion(name: str, known: list[str]) -> str:
    """Return a clause for an error message, naming the `known` setting that an unknown `name` probably means.

    That is the setting whose name, or one of whose synonyms, is spelt nearly the same. Without one the result is empty,
    since a wild guess would only mislead.
    """
    setting_of_word = {}
    for setting in known:
        for word in (setting, *_SYNONYMS.get(setting, "").split()):
            setting_of_word[word] = setting
    spelling = name.lower()
    # Tolerances come in families, such as eps_abs and tol_gap_rel, so one matching part of the name is enough.
    matches = [part for part in spelling.split("_") if setting_of_word.get(part) == "tol"]
    if not matches:
        matches = difflib.get_close_matches(spelling, setting_of_word, n=1, cutoff=NEAR_SPELLING)
    if not matches:
        return ""
    nearest = setting_of_word[matches[0]]
    choices = f", one of {', '.join(map(repr, _CHOICES[nearest]))}" if nearest in _CHOICES else ""
    return f"; the nearest is {nearest!r}{choices}"


def make_settings(changes: dict[str, Any], base: Settings | None = None) -> Settings:
    """Return `base`, or the defaults, with the caller's keywords applied. An unknown one raises `TypeError`."""
    known = [field.name for field in fields(Settings)]
    for name in changes:
        if name not in known:
            raise TypeError(f"unknown setting {name!r}{_suggestion(name, known)} (known: {', '.join(known)})")
    return Settings(**changes) if base is None else replace(base, **changes)
