"""Solves with one matrix, by whichever of Jacobi, multigrid, fast diagonalisation and a factorisation is quicker."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hilbertvi.spaces.kernels.linear.factorization import WIDEST_BAND, Factorization, SingularMatrixError, is_symmetric
from hilbertvi.spaces.kernels.linear.hierarchy import COARSEST, Coarsening, Level, restricted, submatrix
from hilbertvi.spaces.kernels.linear.multigrid import Cycle, conjugate_gradients, conjugate_residuals
from hilbertvi.spaces.kernels.linear.separable import Separable
from hilbertvi.spaces.validation import EPS, Array, Matrix

FULL_ACCURACY = 1e-13
# By the dimension of the mesh: the size up to which a factorisation repays itself at once, and in the end.
FACTORIZE_AT_ONCE = {2: 20_000, 3: 2_000}
FACTORIZE_IN_THE_END = {2: 300_000, 3: 20_000}
SOLVES_THAT_PAY_FOR_IT = 12


class Layout(NamedTuple):
    """What is known of the unknowns. `dim` is that of their mesh, and is 1 for any that factorise with no fill."""

    dim: int = 2
    coarsenings: Sequence[Coarsening] = ()

    def keeping(self, keep: Array) -> Layout:
        return Layout(self.dim, restricted(self.coarsenings, keep))


def suits_iteration(matrix: Matrix, layout: Layout) -> bool:
    n = matrix.shape[0]
    if not sp.issparse(matrix) or layout.dim < 2 or n <= COARSEST or matrix.nnz > 0.1 * n * n:
        return False
    if (
        not layout.coarsenings
        and np.abs(matrix.indices - np.arange(n).repeat(np.diff(matrix.indptr))).max() <= WIDEST_BAND
    ):
        return False
    return bool((matrix.diagonal() > 0).all())


def is_mass_like(matrix: Matrix) -> bool:
    """Whether constants, the smoothest vectors, have about as much energy as the diagonal gives them."""
    return bool((matrix @ np.ones(matrix.shape[0]) / matrix.diagonal()).mean() > 0.1)


class LinearSolver:
    """`definite` claims symmetric positive definite. `once` says that a factorisation would not be reused.
    `level` holds its coarse matrices, if someone else needs them too.

    Iterative solves give way to a factorisation if they fail, or once they have cost as much as one.
    """

    def __init__(
        self, matrix: Matrix, definite: bool, layout: Layout, once: bool = False, level: Level | None = None
    ) -> None:
        self._level = level
        self.matrix, self.definite, self._layout = matrix, definite, layout
        self.iterations, self._solves = 0, 0
        self._direct: Factorization | None = None
        self._attempts: list[str] = []
        self._cycle: Cycle | None = None
        iterative = suits_iteration(matrix, layout)
        self._separable = Separable.of(matrix) if iterative and definite and not once else None
        if self._separable is not None:
            return
        if iterative and (once or matrix.shape[0] > FACTORIZE_AT_ONCE[layout.dim]):
            self._attempts = ["given"] if layout.coarsenings else ["jacobi"] * is_mass_like(matrix)
            self._attempts.append("algebraic")
        else:
            self._direct = Factorization(matrix, definite)

    def solve(self, rhs: Array, transposed: bool = False, rtol: float = FULL_ACCURACY, atol: float = 0.0) -> Array:
        if self._separable is not None:
            self.iterations += 1
            return self._separable.solve(rhs, rtol)
        if self._direct is None and transposed and not self.definite:
            return self._transpose.solve(rhs, False, rtol, atol)
        self._solves += rtol <= 1e-8 and not atol
        if self._solves > SOLVES_THAT_PAY_FOR_IT and self._attempts[:1] != ["jacobi"]:
            self._attempts *= self.matrix.shape[0] > FACTORIZE_IN_THE_END.get(self._layout.dim, math.inf)
        krylov = conjugate_gradients if self.definite else conjugate_residuals
        while self._attempts:
            if not math.isfinite(rhs.sum()):
                return np.full(len(rhs), np.nan)
            with contextlib.suppress(SingularMatrixError), np.errstate(all="ignore"):
                limit = {"jacobi": 300, "given": 60, "algebraic": 200}[self._attempts[0]]
                x, count = krylov(self.matrix, np.ascontiguousarray(rhs), self._preconditioner(), rtol, atol, limit)
                self.iterations += count
                if x is not None:
                    return x
            self._attempts, self._cycle = self._attempts[1:], None
        if self._direct is None:
            self._direct, self._cycle = Factorization(self.matrix, self.definite), None
        self.iterations += 1
        return self._direct.solve(rhs, transposed)

    def expect_many_solves(self) -> None:
        """Skips algebraic multigrid where a factorisation would take over from it anyway."""
        if self._attempts == ["algebraic"]:
            self._solves = SOLVES_THAT_PAY_FOR_IT + 1

    @property
    def gave_up_on_coarsenings(self) -> bool:
        return bool(self._layout.coarsenings) and "given" not in self._attempts

    @cached_property
    def _transpose(self) -> LinearSolver:
        return LinearSolver(self.matrix.T.tocsr(), False, self._layout)

    @cached_property
    def _reciprocal(self) -> Array:
        return 1 / self.matrix.diagonal()

    def _preconditioner(self) -> Callable[[Array], Array]:
        if self._attempts[0] == "jacobi":
            return self._reciprocal.__mul__
        if self._cycle is None:
            given = self._layout.coarsenings if self._attempts[0] == "given" else ()
            self._cycle, self._level = Cycle(self._level or Level(self.matrix, given), self.definite), None
        return self._cycle


def block_solver(matrix: Matrix, keep: Array, definite: bool, layout: Layout, once: bool = False) -> LinearSolver:
    return LinearSolver(submatrix(matrix, keep, keep), definite, layout.keeping(keep), once)


def solver_for(matrix: Matrix, layout: Layout, symmetric: bool | None = None, once: bool = False) -> LinearSolver:
    """For a matrix of which nothing is known. Raises SingularMatrixError."""
    if sp.issparse(matrix):
        require_no_floating_part(matrix := sp.csr_array(matrix))
    may_be_definite = (matrix.diagonal() > 0).all()  # a saddle-point matrix is not, and the attempt would be slow
    if may_be_definite and (is_symmetric(matrix) if symmetric is None else symmetric):
        return _Symmetric(matrix, layout, once)
    return LinearSolver(matrix, False, layout, once)


class _Symmetric(LinearSolver):
    """Definite until that proves wrong."""

    def __init__(self, matrix: Matrix, layout: Layout, once: bool) -> None:
        try:
            super().__init__(matrix, True, layout, once)
        except SingularMatrixError:
            super().__init__(matrix, False, layout, once)

    def solve(self, rhs: Array, transposed: bool = False, rtol: float = FULL_ACCURACY, atol: float = 0.0) -> Array:
        try:
            return super().solve(rhs, False, rtol, atol)
        except SingularMatrixError:
            self.definite, self._direct = False, Factorization(self.matrix)
            return self._direct.solve(rhs)


def require_no_floating_part(matrix: Matrix) -> None:
    """A connected part whose rows sum to zero maps constants to zero. Rounding hides that from the pivots."""
    anchored = np.abs(matrix @ np.ones(matrix.shape[1])) > 64 * EPS * np.abs(matrix.diagonal())
    if not anchored.all():
        count, part = connected_components(matrix, directed=False)
        if not np.bincount(part, anchored, count).all():
            raise SingularMatrixError("the matrix is singular: it maps a constant to zero")
