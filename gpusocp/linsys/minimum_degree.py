"""SciPy's minimum-degree ordering of a sparse symmetric matrix, within a time limit. `symbolic_fill` calls it.

The ordering is one call that nothing can interrupt, and on a graph with much fill it takes minutes. So where it might
outlast the limit it runs in a child process, which can be killed. That process runs this file as a script, so the file
imports nothing from the package, and its host arrays are annotated as `np.ndarray`.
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
    """Return the nodes of a graph, given as a symmetric boolean matrix, in a minimum-degree order of elimination.

    SciPy offers this ordering only as part of a factorisation, so it is asked for an incomplete LU that drops
    everything. The diagonal is made dominant, so that no pivot is zero.
    """
    n_nodes = graph.shape[0]
    matrix = sp.csc_matrix(graph + n_nodes * sp.eye_array(n_nodes), dtype=np.float64)
    # Only the column order is used, and MMD_AT_PLUS_A is minimum degree on the symmetric pattern. The rest keeps the
    # factorisation cheap: it drops entries, allows no fill, merges no columns into padded supernodes (`relax`), and
    # prefers diagonal pivots.
    factor = spilu(
        matrix, drop_tol=1.0, fill_factor=1.0, permc_spec="MMD_AT_PLUS_A", relax=1, options={"SymmetricMode": True}
    )
    # `perm_c` has the position of each node, which is the inverse of the permutation wanted.
    return np.argsort(factor.perm_c)


def order_within(graph: sp.csr_array, seconds: float) -> np.ndarray | None:
    """Return `order(graph)` as computed by a child process, or None if that takes more than `seconds`.

    If no child can be started, or it fails, the ordering is computed in this process, without a limit.
    """
    # In a frozen application the executable is the user's own program, and in an embedded one it may be unknown.
    if getattr(sys, "frozen", False) or not sys.executable:
        return order(graph)
    serialised_graph = io.BytesIO()
    sp.save_npz(serialised_graph, graph, compressed=False)
    try:
        # The child runs `_run_as_child`, with our import path. -P keeps this folder off that path, where our modules
        # could hide others.
        child = subprocess.run(
            [sys.executable, "-P", __file__],
            input=serialised_graph.getvalue(),
            capture_output=True,
            timeout=max(seconds, 0.0),
            check=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        return np.load(io.BytesIO(child.stdout))
    except subprocess.TimeoutExpired:
        return None
    # The last two come from `np.load`, if the output is empty or is not an array.
    except (OSError, subprocess.CalledProcessError, ValueError, EOFError):
        return order(graph)


def _run_as_child() -> None:
    """Read a graph in .npz format from the standard input, and write its ordering as .npy to the standard output."""
    graph = sp.load_npz(io.BytesIO(sys.stdin.buffer.read()))
    serialised_order = io.BytesIO()
    np.save(serialised_order, order(graph))
    sys.stdout.buffer.write(serialised_order.getvalue())


if __name__ == "__main__":
    _run_as_child()
