"""Fast diagonalisation (Lynch, Rice and Thomas, 1964), for a matrix that separates on a tensor grid.

The P1 Laplacian on a rectangle of right triangles is one, graded or not.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import eigh_tridiagonal

from hilbertvi.spaces.validation import Array, Matrix

LONGEST_SIDES = 3000  # together. The work for each unknown grows with them, and past this multigrid wins.
WORST_ERROR = 1e-5  # relative, of one application, so that two steps of refinement at most are needed
AS_GOOD_AS_A_FACTORIZATION = 1e-11  # the relative error at which refinement stops, whatever was asked for


class Separable:
    """Inverts Tx ⊗ Dy + Dx ⊗ Ty, with each T symmetric and tridiagonal and each D diagonal."""

    def __init__(self, matrix: Matrix, across: Array, down: Array) -> None:
        self._matrix = matrix
        self._scales = scales = 1 / np.sqrt(np.outer(across[:, 0] / across[0, 0], down[0] / down[0, 0]))
        diagonal = matrix.diagonal().reshape(scales.shape) * scales**2
        # Splitting the diagonal where it is least keeps a graded grid from cancelling digits.
        j, i = np.unravel_index(diagonal.argmin(), diagonal.shape)
        half = diagonal[j, i] / 2
        in_x, self._x = eigh_tridiagonal(diagonal[j] - half, across[j] * scales[j, 1:] * scales[j, :-1])
        in_y, self._y = eigh_tridiagonal(diagonal[:, i] - half, down[:, i] * scales[1:, i] * scales[:-1, i])
        self._values = in_y[:, None] + in_x
        probe = np.random.default_rng(0).random(scales.size)
        self._error = max(float(np.abs(self._apply(matrix @ probe) - probe).max()), 1e-16)

    @classmethod
    def of(cls, matrix: Matrix) -> Separable | None:
        """None unless the CSR matrix is definite, has that form, and a test solve bears it out."""
        n, first = matrix.shape[0], slice(*matrix.indptr[:2])
        width = int(matrix.indices[first][matrix.data[first] != 0].max())
        if width < 3 or n % width or n < 3 * width or width + n // width > LONGEST_SIDES:
            return None
        across = np.append(matrix.diagonal(1), 0).reshape(-1, width)[:, :-1]
        down = matrix.diagonal(width).reshape(-1, width)
        if not (_is_outer_product(across) and _is_outer_product(down)):
            return None
        with np.errstate(all="ignore"):
            found = cls(matrix, across, down)
        return found if found._error < WORST_ERROR and found._values.min() > 0 else None

    def solve(self, rhs: Array, rtol: float) -> Array:
        x = self._apply(rhs)
        for _ in range(math.ceil(math.log(max(rtol, AS_GOOD_AS_A_FACTORIZATION)) / math.log(self._error)) - 1):
            x += self._apply(rhs - self._matrix @ x)
        return x

    def _apply(self, rhs: Array) -> Array:
        modes = self._y.T @ (rhs.reshape(self._scales.shape) * self._scales) @ self._x
        modes /= self._values
        return (self._y @ modes @ self._x.T * self._scales).ravel()


def _is_outer_product(couplings: Array) -> bool:
    if not (couplings < 0).all():
        return False
    return bool(np.abs(np.outer(couplings[:, 0], couplings[0] / couplings[0, 0]) / couplings - 1).max() < 1e-9)
