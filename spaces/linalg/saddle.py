"""The optimality system of a control problem, in the control, the state and the adjoint."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.linalg.factorization import Factorization, SingularMatrixError
from hilbertvi.spaces.linalg.rows import places_in
from hilbertvi.spaces.linalg.superlu import SparseLU
from hilbertvi.spaces.validation import Array, Matrix, present

Solve = Callable[[Array], Array]
BACKWARD_ERROR = 1e-9  # componentwise, which a solve without pivoting must reach to be trusted
MAX_REFINEMENTS = 4  # steps of iterative refinement towards that, before pivoting takes over


class ControlSystems:
    """Solvers for matrices of one pattern, whose last 2n unknowns are the state and the adjoint."""

    def __init__(self, n: int) -> None:
        self._n = n
        self._nodes: Array | None = None

    def solver(self, matrix: Matrix) -> Solve:
        """Controls with a diagonal block are eliminated first."""
        m = matrix.shape[0] - 2 * self._n
        own, diagonal = matrix[:m, :m], matrix.diagonal()[:m]
        if own.count_nonzero() > m or not (diagonal > 0).all():
            return self._checked(matrix)
        right, below = sp.diags_array(1 / diagonal) @ matrix[:m, m:], matrix[m:, :m]
        rest = self._checked(sp.csr_array(matrix[m:, m:] - below @ right))

        def solve(rhs: Array) -> Array:
            alone = rhs[:m] / diagonal
            others = rest(rhs[m:] - below @ alone)
            return np.append(alone - right @ others, others)

        return solve

    def _checked(self, matrix: Matrix) -> Solve:
        """Pivoting takes over if a residual shows the need."""
        magnitudes, careful, quick = abs(matrix), functools.cache(lambda: Factorization(matrix)), None
        if matrix.diagonal(-self._n)[-self._n :].all():
            with contextlib.suppress(SingularMatrixError):
                quick = self._without_pivoting(matrix)

        def solve(rhs: Array) -> Array:
            x, left = np.zeros(len(rhs)), rhs
            for _ in range(MAX_REFINEMENTS if quick else 0):
                x += present(quick)(left)
                left, terms = rhs - matrix @ x, magnitudes @ np.abs(x) + np.abs(rhs)
                if (np.abs(left) <= BACKWARD_ERROR * (terms + 1e-6 * terms.mean())).all():
                    return x
            return careful().solve(rhs)

        return solve

    def _without_pivoting(self, matrix: Matrix) -> Solve:
        """With the two equations swapped, the state's matrix lies on the diagonal. The fill is then that of one
        equation with two components, where pivoting would multiply it."""
        n, m = self._n, matrix.shape[0] - 2 * self._n
        if m:
            rows = np.concatenate([np.arange(m), m + n + np.arange(n), m + np.arange(n)])
            factors = _lu(matrix[rows], "MMD_AT_PLUS_A")
            return lambda rhs: factors.solve(rhs[rows])
        if self._nodes is None:  # the order is found once, on the graph of the nodes
            graph = abs(matrix[:n, :n]) + abs(matrix[n:, :n]) + abs(matrix[n:, n:])
            graph = (graph + graph.T).astype(bool).astype(float)
            self._nodes = places_in(_lu(graph + sp.diags_array(graph.sum(axis=1) + 1), "MMD_AT_PLUS_A").factors.perm_c)
        rows, columns = (np.add.outer(self._nodes, pair).ravel() for pair in ([n, 0], [0, n]))
        factors, places = _lu(matrix[rows][:, columns], "NATURAL"), places_in(columns)
        return lambda rhs: factors.solve(rhs[rows])[places]


def _lu(matrix: Matrix, order: str) -> SparseLU:
    options = {"SymmetricMode": True, "Equil": False}
    return SparseLU(matrix, permc_spec=order, diag_pivot_thresh=0.0, relax=1, panel_size=4, options=options)
