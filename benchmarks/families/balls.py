"""Smallest enclosing balls."""

from __future__ import annotations

import math
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpusocp
from gpusocp.models.generators import paper_balls

from ..conic import time_solver
from ..harness import measure, median_seconds
from ..records import OURS, Case, Records, Target, at_least, at_most, largest, peer_table, solved_target
from ..released import COMMIT, DENSE_COMMIT, DENSE_RELEASE, RELEASED, released_package
from ..residuals import ball_residual

TITLE = "Enclosing balls"
QUESTION = "How long does a ball of many points take, compared with reading them and with a general conic solver?"
PAPER_TABLE = (
    *((1000, dimension) for dimension in (400, 800, 1200, 1600, 2000)),
    *((8000 * 2**doublings, 100) for doublings in range(7)),
    *((3000, 1000 * 2**doublings) for doublings in range(5)),
)
_EMBEDDINGS = tuple((f"wordllama{form}", 32000, 256) for form in ("", " unit float32", " unit float16"))
_OTHERS = (
    *(("Gaussian", *shape) for shape in ((512000, 100), (3000, 16000), (5120000, 100))),
    ("sphere", 100000, 100),
    ("unit float32", 200000, 384),
    ("unit float16", 100000, 128),
    ("cap float32", 100000, 128),
)
_CLUSTERS = (("clusters", 100000, 768), ("clusters", 200000, 1536))
_COMMITS = {RELEASED: COMMIT, DENSE_RELEASE: DENSE_COMMIT}
_EASY = (("paper", 1000, 400), ("paper", 8000, 100), ("Gaussian", 512000, 100))
_SHOWN_OF_PAPER = ((1000, 400), (512000, 100), (3000, 16000))
_COMPARED = ("paper", 1000, 400)
AS_PROBLEM = "gpusocp, sparse Problem"
PEERS = ("ECOS", "SCS", "Clarabel")
PEER_LIMIT = 15.0
SPHERE_THICKNESS = 1e-3
CAP_OFFSET = 0.5  # the mean of each coordinate before normalising


def _word_embeddings(unit_type: str | None) -> np.ndarray:
    """Return the float16 embeddings in the package wordllama, or their unit vectors in `unit_type`.

    A safetensors file holds the length of its header in 8 bytes, then the header, then the data.
    """
    (folder,) = find_spec("wordllama").submodule_search_locations
    stored = (Path(folder) / "weights" / "l2_supercat_256.safetensors").read_bytes()
    points = np.frombuffer(stored, "<f2", offset=8 + int.from_bytes(stored[:8], "little")).reshape(-1, 256)
    if unit_type is None:
        return points.copy()
    return (points / np.linalg.norm(points.astype(np.float32), axis=1, keepdims=True)).astype(unit_type)


def clustered_embeddings(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """Return unit vectors in float32, in 50 clusters, with a decaying spectrum. They surround the origin."""
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((count, dimension), np.float32)
    points += 0.3 * rng.standard_normal((50, dimension), np.float32)[rng.integers(0, 50, count)]
    points *= np.arange(1, dimension + 1, dtype=np.float32) ** -0.5
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def generate(kind: str, count: int, dimension: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the centres, and the radii or None, of one of the kinds of data that `section` describes."""
    if kind == "paper":
        return paper_balls(count, dimension)
    if kind == "clusters":
        return clustered_embeddings(count, dimension), None
    if kind.startswith("wordllama"):
        return _word_embeddings(kind.split()[-1] if "unit" in kind else None)[:count, :dimension], None
    rng = np.random.default_rng(0)
    if "float" in kind:
        points = rng.standard_normal((count, dimension), np.float32) + np.float32(CAP_OFFSET * kind.startswith("cap"))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        return points.astype(kind.split()[1], copy=False).astype(np.float32, copy=False), None
    points = rng.standard_normal((count, dimension))
    if kind == "sphere":
        points *= (rng.uniform(1 - SPHERE_THICKNESS, 1, count) / np.linalg.norm(points, axis=1))[:, None]
    return points, None


def solve_ball(kind: str, count: int, dimension: int, solver: str = OURS) -> dict[str, Any]:
    """Time one ball, in seconds and in passes. A pass is the time of one product of the data with a vector."""
    enclosing_ball = (gpusocp if solver == OURS else released_package(_COMMITS[solver])).enclosing_ball
    # A first solve loads the compiled kernels, of which a hard ball needs more than a tiny one.
    enclosing_ball(*(generate(*_CLUSTERS[0]) if kind == "clusters" else generate(kind, 1000, 10)))
    centers, radii = generate(kind, count, dimension)
    ball, fields = measure(lambda: enclosing_ball(centers, radii))
    read = centers.astype(np.float32) if centers.dtype == np.float16 else centers  # BLAS has no float16
    vector = np.ones(dimension, read.dtype)
    return fields | {
        "status": str(ball.status),
        "passes": fields["seconds"] / median_seconds(lambda: read @ vector),
        "residual": ball_residual(centers, radii, ball),
        "radius": f"{ball.radius:.6f}",
        "scans": ball.scans,
        "input": centers.nbytes / 1e6,
    }


def solve_as_problem(count: int, dimension: int, solver: str, limit: float) -> dict[str, Any]:
    """Minimise R over (R, x) with (R − rᵢ, x − cᵢ) in a second-order cone for each ball."""
    centers, radii = paper_balls(count, dimension)
    A = -sp.kron(np.ones((count, 1)), sp.eye_array(dimension + 1), format="csr")
    b = -np.column_stack((radii, centers)).ravel()
    cones = gpusocp.Cones(soc=[dimension + 1] * count)
    return time_solver(gpusocp.Problem(np.eye(1, dimension + 1)[0], A, b, cones), solver, limit)


def _name(kind: str, count: int, dimension: int) -> str:
    return f"{kind} {count} × {dimension}"


def cases(quick: bool) -> list[Case]:
    compared = ("paper", 200, 10) if quick else _COMPARED
    shapes = [compared, ("sphere", 500, 5)] if quick else [*(("paper", *shape) for shape in PAPER_TABLE), *_OTHERS]
    shapes = [*_EMBEDDINGS * (not quick and find_spec("wordllama") is not None), *shapes]
    peers = [peer for peer in PEERS if not quick or find_spec(peer.lower())]  # the tests' environment lacks some
    general = [
        Case(_name(*compared), label, solve_as_problem, (*compared[1:], solver, PEER_LIMIT), PEER_LIMIT)
        for label, solver in {AS_PROBLEM: OURS, **{peer: peer for peer in peers}}.items()
    ]
    released = [] if quick else [Case(_name(*shape), RELEASED, solve_ball, (*shape, RELEASED)) for shape in _EASY]
    clusters = [
        Case(_name(*shape), solver, solve_ball, (*shape, solver), limit=400.0)
        for shape in (() if quick else _CLUSTERS)
        for solver in (OURS, DENSE_RELEASE)
    ]
    ours = [Case(_name(*shape), OURS, solve_ball, shape, limit=120.0) for shape in shapes]
    return ours + clusters + general + released


def targets(records: Records) -> list[Target]:
    compared = _name(*_COMPARED)
    peer_times = [records.find(compared, peer)["seconds"] for peer in PEERS]
    fastest = math.nan if any(map(math.isnan, peer_times)) else min(peer_times)
    speed_up = "speed-up on the fastest of ECOS, SCS and Clarabel"
    large = records.find("Gaussian 512000 × 100")
    huge = records.find("Gaussian 5120000 × 100")
    unit = records.find("unit float32 200000 × 384")
    easy = [_name(*shape) for shape in _EASY]
    slowdowns = [records.find(name).if_solved() / records.find(name, RELEASED)["seconds"] for name in easy]
    float32_seconds, float16_seconds = (records.find(_name(*shape)).if_solved() for shape in _EMBEDDINGS[1:])
    plain = records.find(compared, AS_PROBLEM)
    cluster_ratios = {
        name: records.find(name).if_solved() / records.find(name, DENSE_RELEASE)["seconds"]
        for name in (_name(*shape) for shape in _CLUSTERS)
    }
    return [
        at_least(f"Ball 1000 × 400 as a sparse `Problem`, {speed_up}", fastest / plain.if_solved(), 10, "×"),
        at_least(f"Ball 1000 × 400, {speed_up}", fastest / records.find(compared).if_solved(), 100, "×"),
        *(
            at_most(f"Ball, {kind} {shape}", records.find(f"{kind} {shape}").if_solved("passes"), 20, " passes")
            for shape in ("512000 × 100", "3000 × 16000")
            for kind in ("paper", "Gaussian")
        ),
        at_most("Ball of 200000 × 384 float32 unit vectors", unit.if_solved("passes"), 150, " passes"),
        at_most(
            "Ball of normalised word embeddings, time in float16 over float32",
            float16_seconds / float32_seconds,
            2,
            "×",
        ),
        *(
            at_most(f"Ball of {name}, time against {DENSE_RELEASE}", ratio, 0.5, "×")
            for name, ratio in cluster_ratios.items()
        ),
        at_most(f"Easy balls, worst time against {RELEASED}, allowing for noise", largest(slowdowns), 1.1, "×"),
        at_most("Ball 5120000 × 100, time against 512000 × 100", huge.if_solved() / large.if_solved(), 12, "×"),
        at_most("Ball 5120000 × 100, memory above the input", 100 * huge["memory"] / huge["input"], 25, "% of it"),
        solved_target("Ball of 100000 points near a sphere", records.find("sphere 100000 × 100")),
        at_least("The paper's ball table, solved to 1e-8", records.of(OURS, "paper").count_solved(), 17, " of 17"),
    ]


def section(records: Records) -> str:
    hidden = {_name("paper", *shape) for shape in PAPER_TABLE if shape not in _SHOWN_OF_PAPER}
    return (
        'Sizes are balls × dimensions. "wordllama" is the float16 table of word embeddings in that package. "paper" is '
        'the generator of Liang, Sun and Toh, which repeats after 4096 balls; "Gaussian" points do not repeat; '
        f'"sphere" points lie within {SPHERE_THICKNESS} of the unit sphere; "unit" vectors are normalised and then '
        'rounded to that precision, and "cap" vectors cover only one side of the sphere. "clusters" are unit '
        'vectors in float32, in 50 clusters and with a decaying spectrum. "passes" is our time divided '
        "by that of one product of the data with a vector, in the precision of the data but at least float32. The "
        "residual is the relative gap between the radius and a bound recomputed from the support. Only the smallest "
        "case is also written as a general sparse problem, which is what the peers need.\n\n"
        + peer_table((record for record in records if record["problem"] not in hidden), "passes", "memory")
    )
