"""A multigrid cycle, and the Krylov methods that it preconditions."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hilbertvi.spaces.linalg.factorization import Factorization
from hilbertvi.spaces.linalg.hierarchy import GalerkinLevel
from hilbertvi.spaces.validation import Array, Matrix

Preconditioner = Callable[[Array], Array]
WIDE_ROWS = 16  # with more entries than this, a second sweep on a coarse level costs more than it gains


class Cycle:
    """A V-cycle with Gauss-Seidel sweeps, forward and then backward, which is symmetric if the matrix is."""

    def __init__(self, matrix: Matrix, prolongation: Matrix, coarser: Preconditioner, sweeps: int = 1) -> None:
        self.matrix, self._prolongation, self._coarser = matrix, prolongation, coarser
        self._sweeps = sweeps if matrix.nnz < WIDE_ROWS * matrix.shape[0] else 1
        self._restriction = prolongation.T

    def with_sweeps(self, sweeps: int) -> Cycle:
        return Cycle(self.matrix, self._prolongation, self._coarser, sweeps)

    def __call__(self, b: Array) -> Array:
        from pyamg.amg_core import gauss_seidel

        A, n, x = self.matrix, len(b), np.zeros(len(b))
        for _ in range(self._sweeps):
            gauss_seidel(A.indptr, A.indices, A.data, x, b, 0, n, 1)
        residual = A @ x
        x += self._prolongation @ self._coarser(self._restriction @ np.subtract(b, residual, out=residual))
        for _ in range(self._sweeps):
            gauss_seidel(A.indptr, A.indices, A.data, x, b, n - 1, -1, -1)
        return x


def cycle_on(level: GalerkinLevel, definite: bool, sweeps: int = 1) -> Preconditioner:
    if level.coarsening is None:
        return Factorization(level.matrix, definite).solve
    return Cycle(level.matrix, level.coarsening.prolongation, cycle_on(level.coarser, definite, 2), sweeps)


def conjugate_gradients(
    A: Matrix, b: Array, precondition: Preconditioner, rtol: float, atol: float, limit: int
) -> tuple[Array | None, int]:
    """Stops on √(r·Mr), which is close to the error in energy. Gives None if that does not fall in time."""
    x, r = np.zeros(len(b)), b.copy()
    p = z = precondition(r)
    square = float(r @ z)
    target = max(rtol**2 * square, atol**2)
    for k in range(limit + 1):
        if 0 <= square <= target:
            return x, k
        q = A @ p
        if not (curvature := float(p @ q)) > 0 or not square > 0:
            break
        x += square / curvature * p
        q *= square / curvature
        r -= q
        z, previous = precondition(r), square
        square = float(r @ z)
        p *= square / previous
        p += z
    return None, k


def conjugate_residuals(
    A: Matrix, b: Array, precondition: Preconditioner, rtol: float, atol: float, limit: int
) -> tuple[Array | None, int]:
    """A Krylov solve for a nonsymmetric matrix: each step minimises the residual, scaled by the diagonal."""
    x, r, weights = np.zeros(len(b)), b.copy(), 1 / np.abs(A.diagonal())
    size = lambda r, z: math.sqrt(max(abs(r @ z), (r * weights) @ r))
    z = precondition(r)
    # A cycle that diverges, as under strong advection, must neither set the target nor pass by its rounding.
    target = max(rtol * min(size(r, z), 1e3 * size(r, 0 * z)), atol)
    earlier: list[tuple[Array, Array, Array]] = []
    for k in range(limit + 1):
        if size(r, z) <= target:
            return x if size(b - A @ x, 0 * z) <= 100 * target else None, k
        q = A @ z
        for direction, image, dual in earlier:
            overlap = q @ dual
            z, q = z - overlap * direction, q - overlap * image
        if not 0 < (square := (q * weights) @ q) < math.inf:
            break
        earlier = [*earlier[-9:], (z, q, q * weights / square)]
        step = r @ earlier[-1][2]
        x += step * z
        r -= step * q
        z = precondition(r)
    return None, k
