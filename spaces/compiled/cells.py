"""Loops over the cells of a mesh. `axes` has a row for each coordinate, and `corners` one for each cell.

The *incidence* of a table of cells lists, for each vertex or unknown, the places in the flat table that hold it.
"""

import numpy as np

from hilbertvi.spaces.compiled.loop import (
    AHEAD,
    IndexTable,
    Indices,
    Loop,
    OutIndexTable,
    OutIndices,
    OutReals,
    OutRealTable,
    Reals,
    RealTable,
    inlined,
    prefetch,
)


@inlined
def _sort(values: OutIndices, count: int) -> None:
    """Shell's method, which for a short row is insertion."""
    gap = 1
    while 9 * gap < count - 16:
        gap = 3 * gap + 1
    while gap:
        for k in range(gap, count):
            value, place = values[k], k
            while place >= gap and values[place - gap] > value:
                values[place] = values[place - gap]
                place -= gap
            values[place] = value
        gap //= 3


@Loop
def pattern_rows(
    start: int, stop: int, counts: OutIndices, out_indices: OutIndices, out_data: OutReals,
    starts: Indices, places: Indices, test_nodes: int, trial: IndexTable, slots: OutIndexTable,
    seen: OutIndices, listed: OutIndices, columns: OutIndices,
) -> int:  # fmt: skip
    """The sorted columns of each row, from the incidence of the test functions, and where local entries go in them.

    `slots` has a row for each place. `seen` is zero, and it and `listed` have room for each column and one more.
    `columns` has room for all local entries of a row.
    """
    top, height, width = 0, np.uint32(test_nodes), trial.shape[1]
    for i in range(start, stop):
        total = 0
        for e in range(starts[i], starts[i + 1]):
            cell, soon = places[e] // height, places[min(e + 2 * AHEAD, len(places) - 1)]
            prefetch(trial, soon // height * width)
            prefetch(slots, soon * width)
            for j in range(width):
                columns[total + j] = trial[cell, j]
            total += width
        count = 0
        for k in range(total):
            listed[count] = columns[k]
            count += seen[columns[k]] == 0
            seen[columns[k]] = 1
        if top + count > len(out_indices):
            return i
        _sort(listed, count)
        for k in range(count):
            out_indices[top + k], seen[listed[k]] = listed[k], k
        total = 0
        for e in range(starts[i], starts[i + 1]):
            place = places[e]
            for j in range(width):
                slots[place, j] = seen[columns[total + j]]
            total += width
        for k in range(count):
            seen[listed[k]] = 0
        counts[i] = count
        top += count
    return stop


@Loop
def add_local_matrices(
    first: int, last: int, cells: Indices, local: RealTable, scales: Reals,
    test: IndexTable, slots: IndexTable, indptr: Indices, data: OutReals,
) -> None:  # fmt: skip
    """Adds to the rows from `first` to before `last`. With `scales`, all cells have multiples of one local matrix."""
    height, width = test.shape[1], slots.shape[1]
    for k in range(len(cells)):
        cell, soon = cells[k], cells[min(k + AHEAD, len(cells) - 1)]
        own, scale = (0, scales[k]) if len(scales) else (k, 1.0)
        for i in range(height):
            row = test[cell, i]
            prefetch(data, indptr[test[soon, i]])
            prefetch(data, indptr[test[soon, i] + 1] - 1)
            if first <= row < last:
                begin = indptr[row]
                for j in range(width):
                    data[begin + slots[cell * height + i, j]] += scale * local[own, i * width + j]


@Loop
def affine_maps(
    start: int, stop: int, axes: RealTable, corners: IndexTable, determinants: OutReals, inverses: OutRealTable
) -> None:
    """For triangles or tetrahedra. Row dim·i + j of `inverses` is ∂ξⱼ/∂xᵢ, unless it has no rows."""
    x, y, z = axes[0], axes[1], axes[-1]
    for k in range(start, stop):
        o, p, q, r = corners[k, 0], corners[k, 1], corners[k, 2], corners[k, -1]
        px, py, qx, qy = x[p] - x[o], y[p] - y[o], x[q] - x[o], y[q] - y[o]
        if len(axes) == 2:
            determinants[k] = volume = px * qy - py * qx
            if len(inverses):
                inverses[0, k], inverses[1, k] = qy / volume, -py / volume
                inverses[2, k], inverses[3, k] = -qx / volume, px / volume
            continue
        pz, qz, rx, ry, rz = z[p] - z[o], z[q] - z[o], x[r] - x[o], y[r] - y[o], z[r] - z[o]
        cofactors = (
            qy * rz - qz * ry, ry * pz - rz * py, py * qz - pz * qy,
            qz * rx - qx * rz, rz * px - rx * pz, pz * qx - px * qz,
            qx * ry - qy * rx, rx * py - ry * px, px * qy - py * qx,
        )  # fmt: skip
        determinants[k] = volume = px * cofactors[0] + py * cofactors[3] + pz * cofactors[6]
        for j in range(len(inverses)):
            inverses[j, k] = cofactors[j] / volume


@Loop
def boxes(start: int, stop: int, axes: RealTable, corners: IndexTable, low: OutRealTable, high: OutRealTable) -> None:
    """The least and the largest coordinates in each triangle or tetrahedron."""
    for axis in range(len(axes)):
        x = axes[axis]
        for k in range(start, stop):
            own = x[corners[k, 0]], x[corners[k, 1]], x[corners[k, 2]], x[corners[k, -1]]
            low[axis, k], high[axis, k] = min(own), max(own)
