"""Solver settings."""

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
# The share of letters that a misspelt name has in common with the one that was meant.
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
    return isinstance(value, kind) and not isinstance(value, bool)


@dataclass(frozen=True)
class Settings:
    """What `solve`, `Solver` and the models accept as keywords.

    Attributes:
        tol: bound on the four relative residuals.
        backend: "auto", "numpy", "numba" or "cupy".
        method: "alm" is the augmented Lagrangian method alone; "auto" may put an interior phase before it.
        linear_solver: "auto", "direct", "cg" or "qmr".
        max_iter: limit on outer iterations, over all phases.
        time_limit: limit in seconds, or None.
        verbose: print a line per iteration.
        callback: called with each `Iteration`; a true return value stops the solve as `interrupted`.
        progress: whether to show a bar. None shows one after 3 s, on a terminal or in a notebook, unless `verbose`.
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
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {getattr(self, name)!r}")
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
            if not self.time_limit > 0:
                raise ValueError(f"time_limit must be positive, not {self.time_limit!r}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {self.callback!r}")
        if self.progress is not None and not isinstance(self.progress, bool):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}")


def _suggestion(name: str, known: list[str]) -> str:
    """Point to the setting of the same meaning, or of nearly the same spelling. A wild guess would only mislead."""
    meanings = {word: ours for ours in known for word in (ours, *_SYNONYMS.get(ours, "").split())}
    spelling = name.lower()
    # Tolerances come in families, such as eps_abs and tol_gap_rel.
    family = [word for word in spelling.split("_") if meanings.get(word) == "tol"]
    matches = family or difflib.get_close_matches(spelling, meanings, n=1, cutoff=NEAR_SPELLING)
    if not matches:
        return ""
    ours = meanings[matches[0]]
    choices = f", one of {', '.join(map(repr, _CHOICES[ours]))}" if ours in _CHOICES else ""
    return f"; the nearest is {ours!r}{choices}"


def make_settings(changes: dict[str, Any], base: Settings | None = None) -> Settings:
    """Return `base`, or the defaults, with the caller's keywords applied. An unknown one raises `TypeError`."""
    known = [field.name for field in fields(Settings)]
    for name in changes:
        if name not in known:
            raise TypeError(f"unknown setting {name!r}{_suggestion(name, known)} (known: {', '.join(known)})")
    return Settings(**changes) if base is None else replace(base, **changes)
