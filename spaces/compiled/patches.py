"""Solves the small problems of flux equilibration, one for the cells around each vertex."""

from __future__ import annotations

import numpy as np

from hilbertvi.spaces.compiled.loop import Flags, IndexTable, Indices, Loop, OutReals, OutRealTable, RealTable, inlined


@inlined
def _invert(matrix: OutReals, n: int) -> None:
    """In place, by Gauss and Jordan. The matrix is definite, so it needs no pivoting."""
    for p in range(n):
        scale = 1 / matrix[p * n + p]
        matrix[p * n + p] = 1.0
        for j in range(n):
            matrix[p * n + j] *= scale
        for i in range(n):
            if i != p:
                factor = matrix[i * n + p]
                matrix[i * n + p] = 0.0
                for j in range(n):
                    matrix[i * n + j] -= factor * matrix[p * n + j]


@inlined
def _solve(matrix: OutReals, x: OutReals, n: int) -> None:
    """In place, by the factors LDLᵀ of the upper triangle. The zeros that a patch has are skipped."""
    for p in range(n):
        scale = 1 / matrix[p * n + p]
        for i in range(p + 1, n):
            factor = matrix[p * n + i] * scale
            if factor != 0:
                x[i] -= factor * x[p]
                for j in range(i, n):
                    matrix[i * n + j] -= factor * matrix[p * n + j]
    for p in range(n - 1, -1, -1):
        total = x[p]
        for j in range(p + 1, n):
            total -= matrix[p * n + j] * x[j]
        x[p] = total / matrix[p * n + p]


@Loop
def solve_patches(
    start: int,
    stop: int,
    starts: Indices,
    corners: Indices,
    slots: IndexTable,
    is_fixed: Flags,
    wanted: RealTable,
    resistance: RealTable,
    sources: RealTable,
    masses: RealTable,
    couplings: RealTable,
    ridge: float,
    outflows: OutRealTable,
) -> None:
    """Finds the outflows of the patches of the vertices from `start` to `stop`.

    The corners of cells at vertex v are ``corners[starts[v]:starts[v + 1]]``. A corner has a row in `slots`, `sources`
    and `outflows`, a slot has one in `is_fixed` and `wanted`, and a cell has a column in `resistance`. `masses` and
    `couplings` have a row for each corner of the reference cell and each entry of the resistance.
    """
    dim, moments, entries, k = slots.shape[1], wanted.shape[1], resistance.shape[0], sources.shape[1]
    n, m, most = dim * moments, dim * moments - 1, 0
    for vertex in range(start, stop):
        most = max(most, int(np.int64(starts[vertex + 1]) - np.int64(starts[vertex])))
    size = most * n
    matrix, x, known, places = np.empty(size * size), np.empty(size), np.empty(size, np.int64), np.empty(size, np.int64)
    inverse, drag, responses = np.empty(m * m), np.empty(m), np.empty(most * n * n)
    for vertex in range(start, stop):
        first = np.int64(starts[vertex])
        count, found, is_held = np.int64(starts[vertex + 1]) - first, 0, False
        for c in range(count):
            for f in range(dim):
                slot, place = np.int64(slots[corners[first + c], f]), found
                for other in range(found):
                    place = other if known[other] == slot else place
                known[place] = slot
                found += place == found
                for j in range(moments):
                    places[c * n + f * moments + j] = place * moments + j
        size = found * moments
        for i in range(size * size):
            matrix[i] = 0.0
        for i in range(found):
            for j in range(moments):
                x[i * moments + j] = wanted[known[i], j]

        for c in range(count):
            corner = corners[first + c]
            cell = corner // np.uint32(dim + 1)
            row = (np.int64(corner) - np.int64(cell) * (dim + 1)) * entries
            for i in range(m * m):
                total = 0.0
                for e in range(entries):
                    total += resistance[e, cell] * masses[row + e, i]
                inverse[i] = total
            _invert(inverse, m)
            for i in range(m):
                total = 0.0
                for j in range(k):
                    for e in range(entries):
                        total += resistance[e, cell] * couplings[row + e, i * k + j] * sources[corner, j]
                drag[i] = total
            mean = 0.0
            for j in range(k):
                mean += sources[corner, j]
            mean /= n
            # The balanced outflows are the differences of neighbouring moments, so the response takes differences too.
            for i in range(n):
                base, before = mean, 0.0
                for j in range(n):
                    after = 0.0
                    if j < m:
                        after = (inverse[(i - 1) * m + j] if i else 0.0) - (inverse[i * m + j] if i < m else 0.0)
                        base -= after * drag[j]
                    responses[(c * n + i) * n + j] = before - after
                    matrix[places[c * n + i] * size + places[c * n + j]] += before - after
                    before = after
                outflows[corner, i] = base
                x[places[c * n + i]] -= base

        for i in range(found):
            if is_fixed[known[i]]:
                is_held = True
                for p in range(i * moments, (i + 1) * moments):
                    for j in range(size):
                        matrix[p * size + j] = matrix[j * size + p] = 0.0
                    matrix[p * size + p], x[p] = 1.0, 0.0
        mean = 0.0
        for i in range(0 if is_held else size):
            mean += x[i]
        mean /= size
        for i in range(size):
            x[i] -= mean
            matrix[i * size + i] *= 1 + ridge
        _solve(matrix, x, size)

        for c in range(count):
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += responses[(c * n + i) * n + j] * x[places[c * n + j]]
                outflows[corners[first + c], i] += total
