"""The factorisation L·D⁻¹·Lᵀ of a symmetric matrix in 2 × 2 blocks, where D is the diagonal of L.

`starts` and `rows` give the blocks of L by columns, each sorted and with its diagonal first. Block p has the columns
``left[2p : 2p + 2]`` and ``right[2p : 2p + 2]``. Once factorised, the diagonal blocks hold D⁻¹.
"""

import numpy as np

from hilbertvi.spaces.compiled.loop import Indices, Loop, OutIndices, OutReals, Reals


@Loop
def factorize(
    starts: Indices,
    rows: Indices,
    supernode_start: Indices,
    update_starts: Indices,
    update_columns: Indices,
    update_blocks: Indices,
    left: OutReals,
    right: OutReals,
    place: OutIndices,
    left_sum: OutReals,
    right_sum: OutReals,
) -> None:
    """Left-looking, in place. The last three arrays are scratch: one entry for each node, and two for each.

    For column j, the updates list the last column before j of each supernode with a block in row j, and that block.
    The columns of a supernode end in the same rows, so their updates are summed densely and scattered once.
    """
    for j in range(len(starts) - 1):
        for block in range(starts[j], starts[j + 1]):
            place[rows[block]] = block
        for update in range(update_starts[j], update_starts[j + 1]):
            last, first = update_columns[update], update_blocks[update]
            count = np.int64(starts[last + 1]) - first
            for i in range(2 * count):
                left_sum[i] = right_sum[i] = 0.0
            for k in range(supernode_start[last], last + 1):
                d, p = np.uint64(2 * starts[k]), np.uint64(2 * (starts[k + 1] - count))
                d1, p1 = d + np.uint64(1), p + np.uint64(1)
                c00, c10 = left[d] * left[p] + right[d] * right[p], left[d1] * left[p] + right[d1] * right[p]
                c01, c11 = left[d] * left[p1] + right[d] * right[p1], left[d1] * left[p1] + right[d1] * right[p1]
                for q in range(np.uint64(2 * count)):  # unsigned, so that it is vectorised
                    a, b = left[p + q], right[p + q]
                    left_sum[q] += c00 * a + c10 * b
                    right_sum[q] += c01 * a + c11 * b
            for i in range(count):
                target = 2 * place[rows[first + i]]
                left[target] -= left_sum[2 * i]
                left[target + 1] -= left_sum[2 * i + 1]
                right[target] -= right_sum[2 * i]
                right[target + 1] -= right_sum[2 * i + 1]
        own = 2 * starts[j]
        a, b, c = left[own], left[own + 1], right[own + 1]
        determinant = a * c - b * b
        left[own], right[own + 1] = c / determinant, a / determinant
        left[own + 1] = right[own] = -b / determinant


@Loop
def substitute(starts: Indices, rows: Indices, left: Reals, right: Reals, x: OutReals) -> None:
    """Turns the right side x into the solution."""
    n = len(starts) - 1
    for j in range(n):
        d = 2 * starts[j]
        a, b = left[d] * x[2 * j] + right[d] * x[2 * j + 1], left[d + 1] * x[2 * j] + right[d + 1] * x[2 * j + 1]
        for p in range(starts[j] + 1, starts[j + 1]):
            i = 2 * rows[p]
            x[i] -= left[2 * p] * a + right[2 * p] * b
            x[i + 1] -= left[2 * p + 1] * a + right[2 * p + 1] * b
    for j in range(n - 1, -1, -1):
        a, b, d = x[2 * j], x[2 * j + 1], 2 * starts[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            i = 2 * rows[p]
            a -= left[2 * p] * x[i] + left[2 * p + 1] * x[i + 1]
            b -= right[2 * p] * x[i] + right[2 * p + 1] * x[i + 1]
        x[2 * j], x[2 * j + 1] = left[d] * a + right[d] * b, left[d + 1] * a + right[d + 1] * b
