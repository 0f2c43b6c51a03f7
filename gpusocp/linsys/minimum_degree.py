"""SciPy's minimum-degree ordering, within a time limit.

The ordering is one call that nothing can interrupt, and on a graph with much fill it takes minutes. So where it might
outlast the limit it runs in a process of its own, which can be ended. That process runs this file as a script, so the
file imports nothing from the package.
"""

from __future__ import annotations

import io
import os
import subprocess
import sys

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu


def order(graph: sp.csr_array) -> np.ndarray:
    """SciPy offers this ordering only with a factorisation, so it is given an incomplete one that drops everything."""
    matrix = sp.csc_matrix(graph + graph.shape[0] * sp.eye_array(graph.shape[0]), dtype=np.float64)
    factor = spilu(matrix, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", relax=1, options={"SymmetricMode": True})
    return np.argsort(factor.perm_c)


def order_within(graph: sp.csr_array, seconds: float) -> np.ndarray | None:
    """Return the ordering, or None if the time runs out. Where no process can be started it takes what it takes."""
    if getattr(sys, "frozen", False) or not sys.executable:  # the executable is the user's own program, or unknown
        return order(graph)
    stream = io.BytesIO()
    sp.save_npz(stream, graph, compressed=False)
    try:
        done = subprocess.run(
            [sys.executable, "-P", __file__],
            input=stream.getvalue(),
            capture_output=True,
            timeout=max(seconds, 0.0),
            check=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        return np.load(io.BytesIO(done.stdout))
    except subprocess.TimeoutExpired:
        return None
    except (OSError, subprocess.CalledProcessError, ValueError, EOFError):
        return order(graph)


if __name__ == "__main__":
    _answer = io.BytesIO()
    np.save(_answer, order(sp.load_npz(io.BytesIO(sys.stdin.buffer.read()))))
    sys.stdout.buffer.write(_answer.getvalue())
