"""Solves with many similar matrices, such as those of time steps, from a few factorisations."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from hilbertvi.spaces.linalg.iterations import conjugate_residuals
from hilbertvi.spaces.linalg.layout import Layout
from hilbertvi.spaces.linalg.solver import FULL_ACCURACY, LinearSolver, solver_for
from hilbertvi.spaces.validation import Array, Matrix

Solve = Callable[..., Array]  # (rhs, transposed, rtol)
MAX_ITERATIONS = 20  # with a neighbour's solver, which is about the cost of a new one
MAX_EXACT = 8  # scales that get a solver of their own
CHEAP = 2000  # unknowns, up to which every matrix does


class NearbySolvers:
    """Each matrix comes with a scale, such as the length of its step. Those within a factor of two share a solver."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._exact: dict[float, LinearSolver] = {}
        self._shared: dict[int, LinearSolver] = {}

    def solver(self, scale: float, make: Callable[[], Matrix], symmetric: bool, is_fixed_by_scale: bool) -> Solve:
        if is_fixed_by_scale and scale in self._exact:
            return self._exact[scale].solve
        matrix = make()
        is_cheap = self._layout.dim == 1 or matrix.shape[0] <= CHEAP
        if is_fixed_by_scale and (is_cheap or len(self._exact) < MAX_EXACT):
            self._exact[scale] = self._new(matrix, symmetric)
            return self._exact[scale].solve
        if is_cheap:
            return self._new(matrix, symmetric).solve
        return functools.partial(self._iterate, matrix, symmetric, round(math.log2(scale)))

    def _new(self, matrix: Matrix, symmetric: bool) -> LinearSolver:
        solver = solver_for(matrix, self._layout, symmetric or None)
        solver.expect_many_solves()
        return solver

    def _iterate(
        self,
        matrix: Matrix,
        symmetric: bool,
        key: int,
        rhs: Array,
        transposed: bool = False,
        rtol: float = FULL_ACCURACY,
    ) -> Array:
        if not np.isfinite(rhs).all():
            return np.full(len(rhs), np.nan)
        if (near := self._shared.get(key)) is not None and near.matrix is not matrix:
            precondition = lambda r: near.solve(r, transposed, 1e-2)
            multiply, diagonal = (matrix.T if transposed else matrix).dot, matrix.diagonal()
            x = conjugate_residuals(multiply, rhs, precondition, rtol, 0, MAX_ITERATIONS, diagonal=diagonal)[0]
            if x is not None:
                return x
        if near is None or near.matrix is not matrix:
            near = self._new(matrix, symmetric)
            near.matrix = matrix
            self._shared[key] = near  # another thread may replace it with the solver of another matrix
        return near.solve(rhs, transposed, rtol)
