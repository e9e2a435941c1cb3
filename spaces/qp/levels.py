"""The matrix of an obstacle problem, with all that successive solves with it can share."""

from __future__ import annotations

import math
import weakref
from functools import cached_property
from typing import TypeVar

import numpy as np

from hilbertvi.spaces.linalg.hierarchy import (
    COARSEST,
    SHORTEST_LINE,
    GalerkinLevel,
    compact,
    places_in,
    renumbered,
    restricted,
    submatrix,
)
from hilbertvi.spaces.linalg.layout import Layout
from hilbertvi.spaces.linalg.multigrid import Cycle, Preconditioner, conjugate_gradients, conjugate_residuals, cycle_on
from hilbertvi.spaces.linalg.plan import PREFERRED, is_mass_like, suits_iteration
from hilbertvi.spaces.linalg.solver import FULL_ACCURACY, LinearSolver, block_solver
from hilbertvi.spaces.validation import Array, Matrix, present

PATIENCE = 2.5  # iterations for each digit, with coarse matrices that were made for other free unknowns
MAX_CHANGE = 4  # in layers around the free unknowns, beyond which such matrices are not tried

T = TypeVar("T", Array, Array | None)


def sweep_damping(row_magnitudes: Array, diagonal: Array) -> Array:
    """Jacobi's step, shortened where a row's other entries are large enough to make it diverge."""
    return 1.4 / np.maximum(row_magnitudes, 1.4 * diagonal)


class Level:
    """A `BoxMatrix` in one process. `A` is in the numbering `order`, if there is one, as are all its arrays."""

    def __init__(self, A: Matrix, symmetric: bool, layout: Layout, galerkin: GalerkinLevel | None = None) -> None:
        self.symmetric, self.order = symmetric, None
        if galerkin is None:
            iterative = suits_iteration(A, layout) and layout.near_null is None
            if (iterative or layout.coarsenings) and not is_mass_like(A):
                if layout.order is not None:
                    A, layout, self.order = renumbered(A, layout.order), layout.renumbered(), layout.order
                galerkin = GalerkinLevel(A, layout.coarsenings, coarsest=SHORTEST_LINE if layout.dim == 1 else COARSEST)
        self.A, self.galerkin, self._layout = A if galerkin is None else galerkin.matrix, galerkin, layout
        self.diagonal, self.last_block = self.A.diagonal(), None
        self._trusts_coarsenings = galerkin is not None and layout.suits_multigrid

    last_block: FreeBlock | None

    @property
    def is_iterative(self) -> bool:
        return self.galerkin is not None

    def into(self, values: T) -> T:
        """From the caller's numbering."""
        return values if values is None or self.order is None else values[self.order]

    def back(self, values: Array) -> Array:
        return values if self.order is None else values[places_in(self.order)]

    def multiply(self, x: Array) -> Array:
        return self.A @ x

    def magnitudes_times(self, x: Array) -> Array:
        return self._magnitudes @ x

    def sum(self, values: list[float]) -> list[float]:
        return values

    def min(self, value: float) -> float:
        return value

    @cached_property
    def _magnitudes(self) -> Matrix:
        return type(self.A)((np.abs(self.A.data), self.A.indices, self.A.indptr), self.A.shape)

    @cached_property
    def damping(self) -> Array:
        """Of pointwise sweeps."""
        return sweep_damping(self._magnitudes @ np.ones(len(self.diagonal)), self.diagonal)

    @cached_property
    def coarser(self) -> Level | None:
        if self.galerkin is None or self.galerkin.coarsening is None:
            return None
        layout = self._layout.at(self.galerkin.coarsening.nodes)
        return Level(self.galerkin.coarser.matrix, self.symmetric, layout, self.galerkin.coarser)

    def block(self, free: Array) -> FreeBlock:
        if self.last_block is None or not np.array_equal(self.last_block.free, free):
            self.last_block = FreeBlock(self, free)
        return self.last_block

    def solve_free(self, rhs: Array, free: Array, rtol: float) -> Array:
        """The change of the free unknowns under this load. The others stay at zero."""
        change = np.zeros(len(rhs))
        change[free] = self.block(free).solve(rhs[free], rtol)
        return change

    def own_solver(self, free: Array) -> LinearSolver:
        coarsenings = self.galerkin.coarsenings() if self.galerkin and self._trusts_coarsenings else ()
        return block_solver(self.A, free, self.symmetric, self._layout._replace(coarsenings=coarsenings), once=True)

    def distrust_coarsenings(self) -> None:
        self._trusts_coarsenings = False

    def borrowed_cycle(self, free: Array) -> Cycle | None:
        """A cycle for the free unknowns that corrects by the one which the coarser level ended with.

        That level's free unknowns are nearly the same, so no coarse matrix has to be formed as the active set changes.
        """
        # For a body, one node more or less in contact changes a soft mode, and the cycle would take twice as long.
        may_borrow = self._trusts_coarsenings and self._layout.near_null is None and not PREFERRED.get()
        coarser = self.coarser if may_borrow else None
        if coarser is None or coarser.last_block is None or not coarser.last_block.has_solved:
            return None
        prolongation, nodes = present(present(self.galerkin).coarsening)
        coarse_free = coarser.last_block.free
        layer = len(nodes) ** (1 - 1 / self._layout.dim)
        if not coarse_free.any() or np.count_nonzero(free[nodes] != coarse_free) > MAX_CHANGE * layer:
            return None
        matrix = compact(submatrix(self.A, free, free))
        prolongation = submatrix(prolongation, free, coarse_free)
        return Cycle(matrix, prolongation, coarser.last_block.cycle)


class FreeBlock:
    """Solves for the free unknowns, and counts its `iterations`. Raises SingularMatrixError."""

    def __init__(self, level: Level, free: Array) -> None:
        self.free, self.iterations, self._level = free, 0, weakref.proxy(level)
        self.has_solved = False
        self._borrowed = level.borrowed_cycle(free)

    @cached_property
    def _solver(self) -> LinearSolver:
        return self._level.own_solver(self.free)

    @cached_property
    def cycle(self) -> Preconditioner:
        """An approximate inverse, for the next finer level."""
        if self._borrowed is not None:
            return self._borrowed.with_sweeps(2)
        levels = self._level.galerkin.coarsenings()
        matrix = submatrix(self._level.A, self.free, self.free)
        return cycle_on(GalerkinLevel(matrix, restricted(levels, self.free)), self._level.symmetric, 2)

    def solve(self, rhs: Array, rtol: float = FULL_ACCURACY, atol: float = 0.0) -> Array:
        if self._borrowed is not None:
            method = conjugate_gradients if self._level.symmetric else conjugate_residuals
            x, count = method(
                self._borrowed.matrix, rhs, self._borrowed, rtol, atol, 3 - int(PATIENCE * math.log10(rtol))
            )
            self.iterations += count
            if x is not None:
                self.has_solved = True
                return x
            self._borrowed = None
            vars(self).pop("cycle", None)
        before = self._solver.iterations
        x = self._solver.solve(rhs, rtol=rtol, atol=atol)
        self.iterations += self._solver.iterations - before
        self.has_solved = True
        if self._solver.gave_up_on_coarsenings:
            self._level.distrust_coarsenings()
        return x
