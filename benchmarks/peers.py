"""Other conic solvers, called through their own interfaces at the same tolerance.

Each adapter converts the data, which is not timed, and returns a function that sets up and solves, which is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusocp import Problem, StandardProblem

from .records import TOLERANCE
from .residuals import rotation


class Answer(NamedTuple):
    status: str
    x: Any
    s: Any
    y: Any


class PeerForm:
    """A problem as min ½x'Px + q'x with Ax + s = b without free entries or rotated cones.

    A linear `StandardProblem` is given as its dual, which has this form with no added rows. Only a `Problem`
    may have exponential and power cones, and only Clarabel and SCS are given those.
    """

    def __init__(self, problem: Problem | StandardProblem) -> None:
        cones = problem.cones
        self._standard = isinstance(problem, StandardProblem)
        if isinstance(problem, Problem):
            self.q = problem.q
            self._A = problem.A
            self._b = problem.b
            P = problem.P
            self.zero = cones.zero
            unconstrained = slice(cones.zero, cones.zero + cones.free)
        else:
            self.q = -problem.b
            self._A = problem.A.T
            self._b = problem.c
            P = None
            self.zero = cones.free
            unconstrained = slice(0, cones.zero)
        self._kept = np.isfinite(self._b)
        self._kept[unconstrained] = False
        self._rows = rotation(cones)[np.flatnonzero(self._kept)]
        self.A = sp.csc_matrix(self._rows @ self._A)
        self.b = self._rows @ np.where(self._kept, self._b, 0.0)
        self.P = sp.csc_matrix((len(self.q),) * 2 if P is None else P)
        self.soc = [*cones.soc.tolist(), *cones.rsoc.tolist()]
        self.exp = cones.exp
        self.power = cones.power.tolist()
        self.nonneg = len(self.b) - self.zero - sum(self.soc) - 3 * (self.exp + len(self.power))

    def restore(self, answer: Answer) -> Answer:
        """Return a peer's answer in the rows and the form of the original problem."""
        x, s, y = (np.asarray(vector, dtype=float) for vector in answer[1:])
        s = np.where(self._kept, self._rows.T @ s, self._b - self._A @ x)
        y = self._rows.T @ y
        return Answer(answer.status, y, s, x) if self._standard else Answer(answer.status, x, s, y)

    def split(self) -> tuple[Any, Any, Any, Any]:
        """The equalities' matrix and vector, or None twice, then those of the cones."""
        equalities = (self.A[: self.zero], self.b[: self.zero]) if self.zero else (None, None)
        return *equalities, self.A[self.zero :], self.b[self.zero :]

    def joined(self, status: str, x: Any, s: Any, y: Any, z: Any) -> Answer:
        """Return the answer of a peer that keeps the equalities' multipliers y apart from the cones' z."""
        return Answer(status, x, np.concatenate((np.zeros(self.zero), s)), np.concatenate((y[: self.zero], z)))


def _clarabel(form: PeerForm, limit: float, tol: float = TOLERANCE) -> Callable[[], Answer]:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = limit
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol
    cones = [clarabel.ZeroConeT(form.zero), clarabel.NonnegativeConeT(form.nonneg)]
    cones += map(clarabel.SecondOrderConeT, form.soc)
    cones += [clarabel.ExponentialConeT()] * form.exp + [*map(clarabel.PowerConeT, form.power)]
    P = sp.triu(form.P, format="csc")

    def run() -> Answer:
        solution = clarabel.DefaultSolver(P, form.q, form.A, form.b, cones, settings).solve()
        return Answer(str(solution.status), solution.x, solution.s, solution.z)

    return run


def _ecos(form: PeerForm, limit: float) -> Callable[[], Answer]:
    import ecos

    if form.P.nnz:
        raise ValueError("ECOS takes no quadratic objective")
    A, b, G, h = form.split()
    settings = {"verbose": False, "feastol": TOLERANCE, "abstol": TOLERANCE, "reltol": TOLERANCE}

    def run() -> Answer:
        solution = ecos.solve(form.q, G, h, {"l": form.nonneg, "q": form.soc}, A, b, **settings)
        return form.joined(solution["info"]["infostring"], *(solution[name] for name in "xsyz"))

    return run


def _scs(form: PeerForm, limit: float, tol: float = TOLERANCE, **options: Any) -> Callable[[], Answer]:
    import scs

    data = {"P": sp.triu(form.P, format="csc"), "A": form.A, "b": form.b, "c": form.q}
    cones = {"z": form.zero, "l": form.nonneg, "q": form.soc, "ep": form.exp, "p": form.power}

    def run() -> Answer:
        solution = scs.solve(data, cones, verbose=False, eps_abs=tol, eps_rel=tol, time_limit_secs=limit, **options)
        return Answer(solution["info"]["status"], solution["x"], solution["s"], solution["y"])

    return run


def _qoco(form: PeerForm, limit: float) -> Callable[[], Answer]:
    import qoco

    A, b, G, h = form.split()
    P = form.P if form.P.nnz else None
    data = (len(form.q), len(h), form.zero, P, form.q, A, b, G, h, form.nonneg, len(form.soc), form.soc)

    def run() -> Answer:
        solver = qoco.QOCO()
        solver.setup(*data, verbose=0, abstol=TOLERANCE, reltol=TOLERANCE)
        solution = solver.solve()
        return form.joined(solution.status, solution.x, solution.s, solution.y, solution.z)

    return run


def _moreau(form: PeerForm, limit: float) -> Callable[[], Answer]:
    import moreau

    cones = moreau.Cones(num_zero_cones=form.zero, num_nonneg_cones=form.nonneg, so_cone_dims=form.soc)
    tolerances = moreau.IPMSettings(tol_feas=TOLERANCE, tol_gap_abs=TOLERANCE, tol_gap_rel=TOLERANCE)
    settings = moreau.Settings(device="cpu", verbose=False, time_limit=limit, ipm_settings=tolerances)
    P = sp.csr_array(form.P)
    A = sp.csr_array(form.A)

    def run() -> Answer:
        solver = moreau.Solver(P, form.q, A, form.b, cones=cones, settings=settings)
        solution = solver.solve()
        return Answer(solver.info.status.name, solution.x, solution.s, solution.z)

    return run


PEERS = {"Clarabel": _clarabel, "ECOS": _ecos, "SCS": _scs, "QOCO": _qoco, "Moreau": _moreau}
