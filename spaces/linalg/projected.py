"""A solver for a sparse matrix plus one that is known by its products, such as the Hessian of an inverse problem."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from hilbertvi.spaces.linalg.factorization import Factorization, SingularMatrixError
from hilbertvi.spaces.validation import Array, Matrix

Map = Callable[[Array], Array]
MAX_DIRECTIONS = 400  # each keeps three vectors. A remainder that needs more is far from compact.
RTOL = 1e-4  # in energy. Newton's steps from an interior point gain no more than two digits each.


class IndefiniteError(SingularMatrixError):
    """A direction of negative curvature has been met."""


class ProjectedSolver:
    """Galerkin's method for K + R, on a Krylov space of K⁻¹R that all right sides share. K is positive definite.

    It takes about one product for each direction in which R outweighs K, so for a compact R the count does not grow
    with the mesh. R need not be symmetric.
    """

    def __init__(self, K: Matrix, remainder: Map) -> None:
        try:
            self._solve = Factorization(K, definite=True).solve
        except SingularMatrixError:
            raise IndefiniteError("the sparse matrix is not positive definite") from None
        self._remainder, self._count, size = remainder, 0, K.shape[0]
        # The rows of V are orthonormal in the energy of K. Memory is taken only as they are filled.
        self._V, self._KV, self._RV = np.empty((3, min(size, MAX_DIRECTIONS), size))
        self._projected = np.eye(len(self._V))

    def solve(self, rhs: Array) -> Array:
        """Raises SingularMatrixError, which may be an IndefiniteError."""
        while True:
            V, KV, RV = self._V[: (k := self._count)], self._KV[:k], self._RV[:k]
            weights = _solved(self._projected[:k, :k], loads := V @ rhs)
            residual = rhs - weights @ RV
            for _ in range(2):  # the second pass removes the rounding of the first
                residual -= (V @ residual) @ KV
            direction = self._solve(residual)
            if not math.isfinite(square := direction @ residual):
                raise SingularMatrixError("the matrix is not finite")
            if square <= RTOL**2 * (weights @ loads) or k == len(rhs):
                return weights @ V + direction
            if k == MAX_DIRECTIONS:
                raise SingularMatrixError("the Krylov method has not converged")
            self._add(direction / math.sqrt(square), residual / math.sqrt(square))

    def _add(self, v: Array, image: Array) -> None:
        k = self._count
        self._V[k], self._KV[k], self._RV[k] = v, image, self._remainder(v)
        if not np.isfinite(self._RV[k]).all():
            raise SingularMatrixError("the matrix is not finite")
        self._projected[: k + 1, k] += self._V[: k + 1] @ self._RV[k]
        self._projected[k, :k] = self._RV[:k] @ v
        self._count += 1


def _solved(matrix: Array, rhs: Array) -> Array:
    if not len(rhs):
        return rhs
    if lapack.dpotrf(matrix + matrix.T)[1]:
        raise IndefiniteError("the matrix is not positive definite")
    return np.asarray(lapack.dgesv(matrix, rhs)[2])
