"""The optimality system of a control problem, in the control, the state and the adjoint."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hilbertvi.spaces.kernels.linear.factorization import Factorization
from hilbertvi.spaces.validation import Array, Matrix, present

Solve = Callable[[Array], Array]
MOST_REFINEMENTS, BACKWARD_ERROR = 3, 1e-11


def control_system_solver(matrix: Matrix, n: int) -> Solve:
    """The last 2n unknowns are the state and the adjoint. Controls with a diagonal block are eliminated first."""
    m = matrix.shape[0] - 2 * n
    own, diagonal = matrix[:m, :m], matrix.diagonal()[:m]
    if own.count_nonzero() > m or not (diagonal > 0).all():
        return _without_pivoting(matrix, n)
    right, below = sp.diags_array(1 / diagonal) @ matrix[:m, m:], matrix[m:, :m]
    rest = _without_pivoting(sp.csr_array(matrix[m:, m:] - below @ right), n)

    def solve(rhs: Array) -> Array:
        alone = rhs[:m] / diagonal
        others = rest(rhs[m:] - below @ alone)
        return np.append(alone - right @ others, others)

    return solve


def _without_pivoting(matrix: Matrix, n: int) -> Solve:
    """With the two equations swapped, the state's matrix lies on the diagonal. The fill is then that of one equation
    with two components, where pivoting would multiply it. Pivoting takes over if a residual shows the need."""
    size = matrix.shape[0]
    order = np.concatenate([np.arange(size - 2 * n), np.arange(size - n, size), np.arange(size - 2 * n, size - n)])
    magnitudes, careful = abs(matrix), functools.cache(lambda: Factorization(matrix))
    quick = None
    if matrix.diagonal(-n)[-n:].all():
        with contextlib.suppress(RuntimeError):
            quick = splu(sp.csc_array(matrix[order]), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def solve(rhs: Array) -> Array:
        x, left = np.zeros(size), rhs
        for _ in range(MOST_REFINEMENTS if quick else 0):
            x += present(quick).solve(left[order])
            left, terms = rhs - matrix @ x, magnitudes @ np.abs(x) + np.abs(rhs)
            if (np.abs(left) <= BACKWARD_ERROR * (terms + 1e-6 * np.median(terms))).all():
                return x
        return careful().solve(rhs)

    return solve
