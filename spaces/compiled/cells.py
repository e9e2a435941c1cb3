"""Loops over the cells of a mesh. `corners` has a row for each cell.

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
def in_order_of_use(
    cell_order: Indices, cells: IndexTable, ordered: OutIndexTable, renumbered: OutIndexTable, places: OutIndices
) -> None:
    """The cells in this order, and again with each unknown numbered by its first use. `places` starts as zero."""
    count = 0
    for k in range(len(cell_order)):
        prefetch(cells, cell_order[min(k + AHEAD, len(cell_order) - 1)] * cells.shape[1])
        for j in range(cells.shape[1]):
            ordered[k, j] = cells[cell_order[k], j]
    for k in range(len(cell_order)):
        for j in range(cells.shape[1]):
            prefetch(places, ordered[min(k + AHEAD, len(cell_order) - 1), j])
            unknown = ordered[k, j]
            if places[unknown] == 0:
                count += 1
                places[unknown] = count
            renumbered[k, j] = places[unknown] - 1
    for unknown in range(len(places)):
        count += places[unknown] == 0
        places[unknown] = (places[unknown] or count) - 1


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
            cell = places[e] // height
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
    cells: Indices, local: RealTable, scales: Reals,
    test: IndexTable, slots: IndexTable, indptr: Indices, data: OutReals,
) -> None:  # fmt: skip
    """With `scales`, all cells have multiples of one local matrix."""
    height, width = test.shape[1], slots.shape[1]
    for k in range(len(cells)):
        cell = cells[k]
        own, scale = (0, scales[k]) if len(scales) else (k, 1.0)
        for i in range(height):
            begin = indptr[test[cell, i]]
            for j in range(width):
                data[begin + slots[cell * height + i, j]] += scale * local[own, i * width + j]


@inlined
def _corners_of(k: int, stop: int, points: RealTable, corners: IndexTable) -> tuple[int, int, int, int]:
    """A triangle has its last corner twice."""
    for j in range(corners.shape[1]):
        prefetch(points, corners[min(k + AHEAD, stop - 1), j] * points.shape[1])
    return corners[k, 0], corners[k, 1], corners[k, 2], corners[k, -1]


@Loop
def affine_maps(
    start: int, stop: int, points: RealTable, corners: IndexTable, determinants: OutReals, inverses: OutRealTable
) -> None:
    """For triangles or tetrahedra. Row dim·i + j of `inverses` is ∂ξⱼ/∂xᵢ, unless it has no rows."""
    x, y, z = points[:, 0], points[:, 1], points[:, -1]
    for k in range(start, stop):
        o, p, q, r = _corners_of(k, stop, points, corners)
        px, py, qx, qy = x[p] - x[o], y[p] - y[o], x[q] - x[o], y[q] - y[o]
        if points.shape[1] == 2:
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
def boxes(start: int, stop: int, points: RealTable, corners: IndexTable, low: OutRealTable, high: OutRealTable) -> None:
    """The least and the largest coordinates in each triangle or tetrahedron."""
    for k in range(start, stop):
        o, p, q, r = _corners_of(k, stop, points, corners)
        for axis in range(points.shape[1]):
            own = points[o, axis], points[p, axis], points[q, axis], points[r, axis]
            low[axis, k], high[axis, k] = min(own), max(own)
