"""Numba kernels for the normal matrix A'VA of a sparse A: its product with a vector, and its diagonal.

`NumbaSparse` calls them for the Krylov solves of the Newton system, whose matrix is εI + A'VA (Liang, Sun and Toh,
(6.2), where A is transposed). The diagonal is the preconditioner.

A has the shape (size, n), and is given by the arrays `indptr`, `indices` and `values` of its CSR or CSC form.
`line_dot` is the inner product of one of its rows with a vector, and `add_line` adds a multiple of a row to a vector.
`index` makes an index unsigned, for speed.

The first n_linear = starts[0] rows of A are linear, and second-order cone c has the rows starts[c] ≤ i < starts[c + 1].
A *block* is one linear row or one cone, so cone c is block n_linear + c. On a cone, v = (v₀, vₜ) has the head v₀ and
the tail vₜ. V, the generalised Jacobian of the projection, is block diagonal. It is `eig_mid` on a linear row, and

    V = eig_mid·I + (eig_plus − eig_mid)·u₊u₊' + (eig_minus − eig_mid)·u₋u₋',   u± = (1, ±ω)/√2,   ω = t/‖t‖,

on a cone, where t is the cone's tail of `tail_vector` and `inverse_tail_norm` is 1/‖t‖. `tail_vector` has the shape
(size,), and the other four (n_blocks,). V is 0 on a block exactly where `eig_mid` is. The other blocks are *active*.

If a = (a₀, aₜ) is a cone's part of column j of A, the cone adds this to entry j of the diagonal:

    a'Va = eig_mid·‖a‖² + (eig_plus − eig_mid)·(a₀ + ω'aₜ)²/2 + (eig_minus − eig_mid)·(a₀ − ω'aₜ)²/2.
"""

from __future__ import annotations

import numpy as np

from ..aliases import HostArray
from .one_cone import spectral_factors
from .sparse_lines import add_line, line_dot, set_to_zero
from .threads import kernel
from .vectors import index


@kernel
def normal_product_by_rows(
    first: int,
    last: int,
    indptr: HostArray,
    indices: HostArray,
    values: HostArray,
    active_blocks: HostArray,
    starts: HostArray,
    eig_mid: HostArray,
    eig_plus: HostArray,
    eig_minus: HostArray,
    tail_vector: HostArray,
    inverse_tail_norm: HostArray,
    Ax: HostArray,
    x: HostArray,
    out: HostArray,
) -> None:
    """Overwrite `out` with the part of A'VAx that comes from active_blocks[first:last], for A in CSR form.

    `active_blocks` lists the indices of the active blocks. x and `out` have the shape (n,), and `Ax` is workspace of
    shape (size,). Each block is multiplied by A, V and A' in turn, so its rows are still in cache for their second use.

    A block adds to any entry of `out`, so each thread has its own `out`, and the caller sums them. The threads share
    `Ax`, of which they write different rows.
    """
    set_to_zero(out)
    n_linear = starts[0]
    for position in range(first, last):
        block = active_blocks[position]
        if block < n_linear:
            weight = eig_mid[block] * line_dot(block, indptr, indices, values, x)
            add_line(block, indptr, indices, values, weight, out)
            continue
        start = starts[block - n_linear]
        end = starts[block - n_linear + 1]
        Ax_head = line_dot(start, indptr, indices, values, x)
        t_dot_Ax = 0.0
        mid = eig_mid[block]
        for row in range(start + 1, end):
            entry = line_dot(row, indptr, indices, values, x)
            Ax[index(row)] = entry
            t_dot_Ax += tail_vector[index(row)] * entry
        # On this cone, VAx = (VAx_head, coefficient·t + mid·(Ax)ₜ).
        VAx_head, coefficient = spectral_factors(
            Ax_head, t_dot_Ax, mid, eig_plus[block], eig_minus[block], inverse_tail_norm[block]
        )
        add_line(start, indptr, indices, values, VAx_head, out)
        for row in range(start + 1, end):
            weight = coefficient * tail_vector[index(row)] + mid * Ax[index(row)]
            add_line(row, indptr, indices, values, weight, out)


@kernel
def normal_diagonal_by_rows(
    first: int,
    last: int,
    indptr: HostArray,
    indices: HostArray,
    values: HostArray,
    starts: HostArray,
    eig_mid: HostArray,
    eig_plus: HostArray,
    eig_minus: HostArray,
    tail_vector: HostArray,
    inverse_tail_norm: HostArray,
    out: HostArray,
) -> None:
    """Overwrite `out` with the part of diag(A'VA) that comes from the blocks first ≤ b < last, for A in CSR form.

    Each thread has its own `out`, of shape (n,), and the caller sums them. `inverse_tail_norm` is 0 where t is.
    """
    set_to_zero(out)
    # a₀ and ω'aₜ of the current cone, for each column.
    heads = np.zeros(len(out))
    along_omega = np.zeros(len(out))
    n_linear = starts[0]
    for block in range(first, last):
        mid = eig_mid[block]
        if mid == 0.0:
            continue
        is_linear = block < n_linear
        start = block if is_linear else starts[block - n_linear]
        end = block + 1 if is_linear else starts[block - n_linear + 1]
        for k in range(index(indptr[start]), index(indptr[end])):
            out[indices[k]] += mid * values[k] * values[k]
        if is_linear:
            continue
        add_line(start, indptr, indices, values, 1.0, heads)
        for row in range(start + 1, end):
            add_line(row, indptr, indices, values, tail_vector[index(row)] * inverse_tail_norm[block], along_omega)
        plus_weight = 0.5 * (eig_plus[block] - mid)
        minus_weight = 0.5 * (eig_minus[block] - mid)
        for k in range(index(indptr[start]), index(indptr[end])):
            j = indices[k]
            out[j] += plus_weight * (heads[j] + along_omega[j]) ** 2 + minus_weight * (heads[j] - along_omega[j]) ** 2
            # This counts a column with several entries in the cone once, and clears the arrays for the next cone.
            heads[j] = along_omega[j] = 0.0


@kernel
def normal_diagonal_by_columns(
    first: int,
    last: int,
    indptr: HostArray,
    indices: HostArray,
    values: HostArray,
    block_of_row: HostArray,
    starts: HostArray,
    eig_mid: HostArray,
    eig_plus: HostArray,
    eig_minus: HostArray,
    tail_vector: HostArray,
    inverse_tail_norm: HostArray,
    out: HostArray,
) -> None:
    """Write diag(A'VA) to out[first:last], for A in CSC form.

    The rows in a column are sorted, so its entries in one cone are adjacent, and the head comes first if it is there.
    `block_of_row`, of shape (size,), has the block of each row.

    The threads share `out`, of shape (n,), since a column gives one entry. An inactive block needs no test: all its
    eigenvalues are 0, so it adds 0.
    """
    n_linear = starts[0]
    for column in range(first, last):
        total = 0.0
        k = indptr[column]
        column_end = indptr[column + 1]
        while k < column_end:
            row = indices[index(k)]
            if row < n_linear:
                total += eig_mid[row] * values[index(k)] ** 2
                k += 1
                continue
            block = block_of_row[row]
            cone_end = starts[block - n_linear + 1]
            head = t_dot_tail = tail_squares = 0.0  # a₀, t'aₜ and ‖aₜ‖²
            if row == starts[block - n_linear]:
                head = values[index(k)]
                k += 1
            while k < column_end and indices[index(k)] < cone_end:
                t_dot_tail += values[index(k)] * tail_vector[indices[index(k)]]
                tail_squares += values[index(k)] ** 2
                k += 1
            along_omega = t_dot_tail * inverse_tail_norm[block]
            mid = eig_mid[block]
            plus_term = 0.5 * (eig_plus[block] - mid) * (head + along_omega) ** 2
            minus_term = 0.5 * (eig_minus[block] - mid) * (head - along_omega) ** 2
            total += mid * (head**2 + tail_squares) + plus_term + minus_term
        out[column] = total
