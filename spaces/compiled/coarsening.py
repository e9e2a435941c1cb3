"""The loops of `linalg.scattered`, which explains them. A graph is given by its CSR arrays."""

import numpy as np

from hilbertvi.spaces.compiled.loop import Flags, Indices, Loop, OutIndices, OutReals, Reals, RealTable, inlined


@inlined
def _squared_distance(points: RealTable, i: int, j: int) -> float:
    total = 0.0
    for axis in range(points.shape[1]):
        total += (points[i, axis] - points[j, axis]) ** 2
    return total


@Loop
def edge_closeness(
    start: int, stop: int, indptr: Indices, indices: Indices, points: RealTable, closeness: OutReals, usual: OutReals
) -> None:
    """1/length² of each edge, or zero for a loop, and its mean at each point."""
    for i in range(start, stop):
        total = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            square = _squared_distance(points, i, indices[e])
            closeness[e] = 1 / (square if square > 0 else np.inf)
            total += closeness[e]
        usual[i] = total / max(indptr[i + 1] - indptr[i] - 1.0, 1.0)


@Loop
def strong_edges(
    start: int, stop: int, counts: OutIndices, out_indices: OutIndices, out_data: OutReals,
    indptr: Indices, indices: Indices, closeness: Reals, usual: Reals, weak: float,
) -> int:  # fmt: skip
    top = 0
    for i in range(start, stop):
        first = top
        if top + indptr[i + 1] - indptr[i] > len(out_indices):
            return i
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            out_indices[top], out_data[top] = j, closeness[e] + 1e-300
            top += (j == i) | (closeness[e] >= weak * min(usual[i], usual[j]))
        counts[i] = top - first
    return stop


@Loop
def nearest_chosen(
    start: int, stop: int, indptr: Indices, indices: Indices, closeness: OutReals,
    chosen: Flags, on_boundary: Flags, nearest: OutIndices,
) -> None:  # fmt: skip
    """It also sets to zero the edges that lead inwards from a point with a chosen neighbour on the boundary."""
    for i in range(start, stop):
        row = range(indptr[i], indptr[i + 1])
        if on_boundary[i]:
            has_own = False
            for e in row:
                has_own |= chosen[indices[e]] & on_boundary[indices[e]]
            for e in range(indptr[i], indptr[i + 1] if has_own else indptr[i]):
                closeness[e] *= on_boundary[indices[e]]
        best, place = 0.0, i
        for e in range(indptr[i], indptr[i + 1]):
            pull = closeness[e] * chosen[indices[e]]
            place = indices[e] if pull >= best else place
            best = max(best, pull)
        nearest[i] = i if chosen[i] else place


@inlined
def _offset(points: RealTable, i: int, coarse: RealTable, c: int) -> tuple[float, float, float]:
    """In the plane its last entry is zero."""
    height = coarse[c, 2] - points[i, 2] if points.shape[1] == 3 else 0.0
    return coarse[c, 0] - points[i, 0], coarse[c, 1] - points[i, 1], height


@inlined
def _tilted(
    points: RealTable, i: int, coarse: RealTable,
    columns: OutIndices, weights: OutReals, first: int, last: int, ridge: float,
) -> float:  # fmt: skip
    """Moving least squares, in place. Returns how far the weights leave point i from its place, over their spread."""
    total = x = y = z = xx = xy = xz = yy = yz = zz = 0.0
    for e in range(first, last):
        (u, v, w), weight = _offset(points, i, coarse, columns[e]), weights[e]
        total, x, y, z = total + weight, x + weight * u, y + weight * v, z + weight * w
        xx, xy, xz = xx + weight * u * u, xy + weight * u * v, xz + weight * u * w
        yy, yz, zz = yy + weight * v * v, yz + weight * v * w, zz + weight * w * w
    scale = 1 / total
    x, y, z, size = x * scale, y * scale, z * scale, (xx + yy + zz) * scale + 1e-100
    xy, xz, yz = xy * scale - x * y, xz * scale - x * z, yz * scale - y * z
    xx = xx * scale - x * x + ridge * size
    # Gaussian elimination, for the tilt of the weights.
    yy = yy * scale - y * y + ridge * size - xy * xy / xx
    zz = zz * scale - z * z + ridge * size - xz * xz / xx
    yz, second = yz - xy * xz / xx, y - xy * x / xx
    tilt_z = (z - xz * x / xx - yz * second / yy) / (zz - yz * yz / yy)
    tilt_y = (second - yz * tilt_z) / yy
    tilt_x = (x - xy * tilt_y - xz * tilt_z) / xx
    for e in range(first, last):
        u, v, w = _offset(points, i, coarse, columns[e])
        weights[e] *= scale * (1 - tilt_x * (u - x) - tilt_y * (v - y) - tilt_z * (w - z))
    return ridge * ((tilt_x**2 + tilt_y**2 + tilt_z**2) * size) ** 0.5


@Loop
def linear_weights(
    start: int, stop: int, counts: OutIndices, out_indices: OutIndices, out_data: OutReals,
    indptr: Indices, indices: Indices, closeness: Reals, chosen: Flags, owner: Indices,
    points: RealTable, coarse: RealTable, ridge: float, misplaced: float, few: int,
    listed: OutIndices, votes: OutReals,
) -> int:  # fmt: skip
    """The rows of the prolongation. It tries a `few` of the neighbours' owners, then all, then their neighbours' too.

    `votes` is zero. It and `listed` have room for each coarse point and one more.
    """
    top = 0
    for i in range(start, stop):
        if top == len(out_indices):
            return i
        out_indices[top], out_data[top], count = owner[i], 1.0, 1
        for attempt in range(0 if chosen[i] else 3):
            count = 0
            for e in range(indptr[i], indptr[i + 1]):
                first, last = (indptr[indices[e]], indptr[indices[e] + 1]) if attempt == 2 else (e, e + 1)
                for f in range(first, last):
                    if closeness[e] and closeness[f]:
                        listed[count] = c = owner[indices[f]]
                        count += votes[c] == 0
                        votes[c] += 1
            if top + count > len(out_indices):
                return i
            for k in range(count):
                c = listed[k]
                u, v, w = _offset(points, i, coarse, c)
                out_indices[top + k], out_data[top + k], votes[c] = c, votes[c] / (u * u + v * v + w * w + 1e-100), 0.0
            while attempt == 0 and count > few:
                count -= 1
                least = top + count
                for e in range(top, top + count):
                    least = e if out_data[e] < out_data[least] else least
                out_indices[least], out_data[least] = out_indices[top + count], out_data[top + count]
            if _tilted(points, i, coarse, out_indices, out_data, top, top + count, ridge) <= misplaced:
                break
        counts[i] = count
        top += count
    return stop
