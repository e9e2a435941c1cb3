"""Loops over the rows of sparse matrices, each of which is given by its CSR arrays.

An optional array is left out by passing an empty one. A loop that makes rows is called through `linalg.rows.made_by`.
"""

import numpy as np

from hilbertvi.spaces.compiled.loop import (
    AHEAD,
    Flags,
    Indices,
    Loop,
    OutFlags,
    OutIndices,
    OutReals,
    Reals,
    inlined,
    prefetch,
)

DROPPED = 2**32 - 1  # the number of a column that is not kept: −1, read as unsigned
WINDOW = 64  # rows, of which a sweep takes the even ones first, so that no row has to wait for the one before


@Loop
def add_product(
    start: int, stop: int, indptr: Indices, indices: Indices, data: Reals,
    x: Reals, factor: float, base: Reals, free: Flags, out: OutReals,
) -> None:  # fmt: skip
    """out = base + factor·Ax where `free`, and zero elsewhere."""
    for i in range(start, stop):
        if len(free) and not free[i]:
            out[i] = 0.0
            continue
        total = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            total += data[e] * x[indices[e]]
        out[i] = base[i] + factor * total if len(base) else factor * total


@Loop
def product_of_magnitudes(
    start: int, stop: int, indptr: Indices, indices: Indices, data: Reals, x: Reals, out: OutReals
) -> None:
    for i in range(start, stop):
        total = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            total += abs(data[e]) * x[indices[e]]
        out[i] = total


@Loop
def sweep_order(start: int, stop: int, indptr: Indices, indices: Indices, order: OutIndices) -> int:
    """Lists first the rows that read only this piece, and can be swept beside others. Returns where they end."""
    front, back = start, stop
    for window in range(start, stop, WINDOW):
        for parity in range(2):
            for i in range(window + parity, min(window + WINDOW, stop), 2):
                is_inner = True
                for e in range(indptr[i], indptr[i + 1]):
                    is_inner &= start <= indices[e] < stop
                if is_inner:
                    order[front] = i
                    front += 1
                else:
                    back -= 1
                    order[back] = i
    return front


@inlined
def _residual(i: int, backwards: bool, indptr: Indices, indices: Indices, data: Reals, b: Reals, x: Reals) -> float:
    """A row is read in the direction of the sweep, or the processor would not see what to fetch next."""
    residual, first, last = b[i], indptr[i], indptr[i + 1]
    if backwards:
        for k in range(np.uint64(last - first)):
            e = last - k - np.uint64(1)
            residual -= data[e] * x[indices[e]]
    else:
        for e in range(first, last):
            residual -= data[e] * x[indices[e]]
    return residual


@Loop
def gauss_seidel(
    order: Indices, backwards: bool, indptr: Indices, indices: Indices, data: Reals,
    steps: Reals, b: Reals, x: OutReals,
) -> None:  # fmt: skip
    """`steps` are the reciprocals of the diagonal, and zero for the unknowns that stay."""
    for k in range(len(order)):
        i = order[len(order) - 1 - k if backwards else k]
        if steps[i] != 0:
            x[i] += steps[i] * _residual(i, backwards, indptr, indices, data, b, x)


@Loop
def proximal_gauss_seidel(
    order: Indices, backwards: bool, indptr: Indices, indices: Indices, data: Reals,
    steps: Reals, b: Reals, lower: Reals, upper: Reals, l1_weights: Reals, x: OutReals,
) -> None:  # fmt: skip
    """Minimises ½x·Ax − b·x + Σ l1_weightsᵢ|xᵢ| within the bounds, over each unknown in turn."""
    for k in range(len(order)):
        i = order[len(order) - 1 - k if backwards else k]
        y = x[i] + steps[i] * _residual(i, backwards, indptr, indices, data, b, x)
        if len(l1_weights):
            threshold = steps[i] * l1_weights[i]
            y -= min(max(y, -threshold), threshold)
        x[i] = min(max(y, lower[i]), upper[i])


@Loop
def selected_rows(
    start: int, stop: int, counts: OutIndices, out_indices: OutIndices, out_data: OutReals,
    rows: Indices, numbers: Indices, indptr: Indices, indices: Indices, data: Reals,
) -> int:  # fmt: skip
    """These rows, with new `numbers` for the columns, and without zeros."""
    top = 0
    for k in range(start, stop):
        i, first, soon = rows[k], top, indptr[rows[min(k + AHEAD, stop - 1)]]
        prefetch(indptr, rows[min(k + 2 * AHEAD, stop - 1)])
        prefetch(indices, soon)
        prefetch(data, soon)
        prefetch(data, soon + 7)
        if top + indptr[i + 1] - indptr[i] > len(out_indices):
            return k
        for e in range(indptr[i], indptr[i + 1]):
            column = numbers[indices[e]]
            out_indices[top], out_data[top] = column, data[e]
            top += (column != DROPPED) & (data[e] != 0)
        counts[k] = top - first
    return stop


@inlined
def _added(
    j: int, value: float, stamp: np.uint32, seen: OutIndices, sums: OutReals, listed: OutIndices, end: np.uint64
) -> np.uint64:
    """Adds to entry j of a row, and returns the new end of its list. No branch could predict whether j is new."""
    is_new, total = seen[j] != stamp, sums[j] + value
    seen[j], sums[j], listed[end] = stamp, total, j
    return end + np.uint64(is_new)


@Loop
def galerkin_rows(
    start: int, stop: int, counts: OutIndices, out_indices: OutIndices, out_data: OutReals,
    rows: Indices, free: Flags,
    r_indptr: Indices, r_indices: Indices, r_data: Reals,
    indptr: Indices, indices: Indices, data: Reals,
    p_indptr: Indices, p_indices: Indices, p_data: Reals,
    seen: OutIndices, listed: OutIndices, sums: OutReals,
) -> int:  # fmt: skip
    """These rows of R·T·A·T·P, with T = diag(free). Each starts with its diagonal, and no value changes their pattern.

    The last three arrays are zero, and have a place for each fine unknown, then for each coarse one, and two more.
    """
    top, n = 0, len(indptr) - 1
    coarse_seen, coarse_sums = seen[n:], sums[n:]
    for k in range(start, stop):
        c, stamp, fine_end = rows[k], np.uint32(k + 1), np.uint64(0)
        for r in range(r_indptr[c], r_indptr[c + 1]):
            i = r_indices[r]
            weight = r_data[r] * free[i] if len(free) else r_data[r]
            for e in range(indptr[i], indptr[i + 1]):
                fine_end = _added(indices[e], weight * data[e], stamp, seen, sums, listed, fine_end)
        end = _added(c, 0.0, stamp, coarse_seen, coarse_sums, listed, fine_end)
        for q in range(fine_end):
            j = listed[q]
            weight = sums[j] * free[j] if len(free) else sums[j]
            sums[j] = 0.0
            for e in range(p_indptr[j], p_indptr[j + 1]):
                end = _added(p_indices[e], weight * p_data[e], stamp, coarse_seen, coarse_sums, listed, end)
        counts[k] = end - fine_end
        if top + counts[k] > len(out_indices):
            return k
        for q in range(fine_end, end):
            d = listed[q]
            out_indices[top], out_data[top] = d, coarse_sums[d]
            coarse_sums[d] = 0.0
            top += 1
    return stop


@Loop
def mark_coarse_rows(
    changed: Indices, indptr: Indices, indices: Indices, p_indptr: Indices, p_indices: Indices, marks: OutFlags
) -> None:
    """Those of PᵀAP that depend on the `changed` rows and columns of A, whose pattern is taken to be symmetric."""
    for i in changed:
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            for f in range(p_indptr[j], p_indptr[j + 1]):
                marks[p_indices[f]] = True


@Loop
def join_parts(indptr: Indices, indices: Indices, parts: OutIndices) -> None:
    """Labels each row with the least one of its connected part, by union and find. `parts` starts as 0, 1, 2, …"""
    for i in range(len(parts)):
        for e in range(indptr[i], indptr[i + 1]):
            one, other = parts[i], parts[indices[e]]
            while one != other and (parts[one] != one or parts[other] != other):
                parts[one], parts[other] = parts[parts[one]], parts[parts[other]]
                one, other = parts[one], parts[other]
            parts[max(one, other)] = parts[i] = min(parts[one], parts[other])
    for i in range(len(parts)):
        parts[i] = parts[parts[i]]
