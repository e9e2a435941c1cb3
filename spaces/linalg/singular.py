"""Matrices that are singular or indefinite: the solution of least norm, and a direction of least curvature."""

from __future__ import annotations

import bisect
import contextlib
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.linalg.factorization import Factorization, SingularMatrixError
from hilbertvi.spaces.linalg.least_change import LeastChange, equilibrated
from hilbertvi.spaces.validation import Array, Matrix

NULL_PROBES = 8  # more than the six rigid motions of a body


def least_norm_solver(matrix: Matrix, gram: Matrix) -> Callable[[Array], Array]:
    """Of all solutions, it gives the shortest in the norm of `gram`. It ignores what has no solution."""
    solver = LeastChange(matrix, matrix.shape[0], cutoff=1e-12)
    # In the units that equilibrate the matrix, a probe keeps a part of order one in the null space alone.
    units = equilibrated(matrix)[1]
    probes = units * np.random.default_rng(0).standard_normal((NULL_PROBES, matrix.shape[0]))
    kept = np.transpose([(v - solver.solve(matrix @ v)) / units for v in probes])
    vectors, sizes, _ = np.linalg.svd(kept, full_matrices=False)
    null = units[:, None] * vectors[:, sizes > 1e-3]
    weighted = gram @ null

    def roughly(rhs: Array) -> Array:
        x = solver.solve(rhs)
        return x - null @ np.linalg.solve(null.T @ weighted, weighted.T @ x)

    def solve(rhs: Array) -> Array:
        x = roughly(rhs)
        return x + roughly(rhs - matrix @ x)

    return solve


def least_eigenvector(matrix: Matrix, v: Array) -> Array:
    """Roughly, from the start v, for a symmetric matrix that is not definite. Each row is measured by its own size."""
    sizes = abs(matrix).sum(axis=1)
    sizes[sizes == 0] = sizes.max() or 1.0

    def shifted(shift: float) -> Factorization | None:
        with contextlib.suppress(SingularMatrixError):
            return Factorization(matrix + sp.diags_array(shift * sizes), definite=True)
        return None

    # Inverse iteration, with about the least shift that makes it definite. By Gershgorin's theorem the last one does.
    shifts = 2.0 ** np.arange(-42, 2)
    factors = shifted(shifts[bisect.bisect_left(shifts[:-1], True, key=lambda shift: shifted(shift) is not None)])
    for _ in range(20 if factors else 0):
        v = factors.solve(sizes * v)  # type: ignore[union-attr]
        v /= np.abs(v).max()
    return v
