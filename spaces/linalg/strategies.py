"""The built-in ways to solve a sparse system without factorising it."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hilbertvi.spaces.linalg.hierarchy import GalerkinLevel
from hilbertvi.spaces.linalg.iterations import LinearMap, conjugate_gradients, conjugate_residuals
from hilbertvi.spaces.linalg.multigrid import Cycle
from hilbertvi.spaces.linalg.rows import Rows, Transfer, compact, places_in
from hilbertvi.spaces.linalg.separable import Separable
from hilbertvi.spaces.linalg.strategy import LinearStrategy, LinearSystem, Solve
from hilbertvi.spaces.validation import Array

# Several times what each takes on a matrix that it suits, so that reaching the limit means that it does not.
JACOBI_LIMIT, GEOMETRIC_LIMIT, ALGEBRAIC_LIMIT = 300, 60, 200
FAR_FEWER = 7  # two levels down in 2D, and one in 3D


@dataclass(frozen=True, repr=False)
class FastDiagonalization(LinearStrategy):
    """For matrices of tensor-product grids."""

    def prepare(self, system: LinearSystem) -> Solve | None:
        separable = Separable.of(system.matrix)
        return None if separable is None else lambda rhs, rtol, atol: (separable.solve(rhs, rtol), 1)


@dataclass(frozen=True, repr=False)
class Jacobi(LinearStrategy):
    """For mass matrices, whose condition does not grow with the mesh."""

    def prepare(self, system: LinearSystem) -> Solve:
        reciprocal = 1 / system.matrix.diagonal()
        return krylov_solve(Rows(system.matrix), system.definite, reciprocal.__mul__, JACOBI_LIMIT)


@dataclass(frozen=True, repr=False)
class GeometricMultigrid(LinearStrategy):
    """On the coarse levels that the layout gives."""

    def prepare(self, system: LinearSystem) -> Solve:
        return OnLevels(system)


class OnLevels:
    """Solves by multigrid, with the unknowns in the order that the layout prefers."""

    def __init__(self, system: LinearSystem) -> None:
        order = system.layout.order
        self._order: Array | slice = slice(None) if order is None else order
        self._places: Array | slice = slice(None) if order is None else places_in(order)
        self._definite, self._level = system.definite, system.layout.levels_of(system.matrix)
        self._solve = _by_cycles(self._level, system.definite, GEOMETRIC_LIMIT)

    def __call__(self, rhs: Array, rtol: float, atol: float) -> tuple[Array | None, int]:
        x, count = self._solve(rhs[self._order], rtol, atol)
        return None if x is None else x[self._places], count

    def coarsely(self, rhs: Array, rtol: float) -> Array | None:
        """The Galerkin solution on a level with far fewer unknowns. `rtol` is that of the solve there."""
        transfers, solve = self._far_coarser
        rhs = rhs[self._order]
        for transfer in transfers:
            rhs = transfer.restriction.times(rhs)
        if (x := solve(rhs, rtol, 0.0)[0]) is None:
            return None
        for transfer in reversed(transfers):
            x = transfer.prolongation.times(x)
        return x[self._places]

    @cached_property
    def _far_coarser(self) -> tuple[list[Transfer], Solve]:
        transfers, level = [], self._level
        while level.coarsening is not None and level.matrix.shape[0] * FAR_FEWER > self._level.matrix.shape[0]:
            transfers.append(level.transfer)
            level = level.coarser
        return transfers, _by_cycles(level, self._definite, GEOMETRIC_LIMIT)


@dataclass(frozen=True, repr=False)
class AlgebraicMultigrid(LinearStrategy):
    """On coarse levels that are found from the matrix."""

    def prepare(self, system: LinearSystem) -> Solve:
        return _by_cycles(GalerkinLevel(system.layout.rows_of(system.matrix)), system.definite, ALGEBRAIC_LIMIT)


@dataclass(frozen=True, repr=False)
class SmoothedAggregation(LinearStrategy):
    """For vector fields, on coarse levels that hold the rigid motions."""

    def prepare(self, system: LinearSystem) -> Solve:
        from pyamg import smoothed_aggregation_solver

        smoother = "gauss_seidel", {"sweep": "symmetric"}
        levels = smoothed_aggregation_solver(
            compact(system.matrix),
            system.layout.near_null,
            smooth=("jacobi", {"weighting": "local"}),  # which needs no random estimate of a norm
            presmoother=smoother,
            postsmoother=smoother,
            max_coarse=100,
        )
        return krylov_solve(Rows(system.matrix), system.definite, levels.aspreconditioner().matvec, 2 * ALGEBRAIC_LIMIT)


def _by_cycles(level: GalerkinLevel, definite: bool, limit: int) -> Solve:
    return krylov_solve(level.rows, definite, Cycle(level, definite), limit)


def krylov_solve(rows: Rows, definite: bool, precondition: LinearMap, limit: int, free: Array | None = None) -> Solve:
    multiply = functools.partial(rows.times, free=free)
    method = conjugate_gradients if definite else functools.partial(conjugate_residuals, diagonal=rows.diagonal)
    return lambda rhs, rtol, atol: method(multiply, np.ascontiguousarray(rhs), precondition, rtol, atol, limit)


FAST_DIAGONALIZATION, JACOBI = FastDiagonalization(), Jacobi()
GEOMETRIC_MULTIGRID, ALGEBRAIC_MULTIGRID = GeometricMultigrid(), AlgebraicMultigrid()
SMOOTHED_AGGREGATION = SmoothedAggregation()
