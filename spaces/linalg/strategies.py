"""The built-in ways to solve a sparse system without factorising it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hilbertvi.spaces.linalg.hierarchy import GalerkinLevel, compact, places_in, renumbered
from hilbertvi.spaces.linalg.multigrid import conjugate_gradients, conjugate_residuals, cycle_on
from hilbertvi.spaces.linalg.separable import Separable
from hilbertvi.spaces.linalg.strategy import LinearStrategy, LinearSystem, Solve
from hilbertvi.spaces.validation import Array, Matrix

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
        return _krylov(system, reciprocal.__mul__, JACOBI_LIMIT)


@dataclass(frozen=True, repr=False)
class GeometricMultigrid(LinearStrategy):
    """On the coarse levels that the layout gives."""

    def prepare(self, system: LinearSystem) -> Solve:
        return OnLevels(system)


class OnLevels:
    """Solves by multigrid, with the unknowns in the order that the layout prefers."""

    def __init__(self, system: LinearSystem) -> None:
        self._order: Array | slice = slice(None)
        self._places: Array | slice = slice(None)
        if (order := system.layout.order) is not None:
            system = LinearSystem(renumbered(system.matrix, order), system.definite, system.layout.renumbered())
            self._order, self._places = order, places_in(order)
        self._system, self._level = system, system.level or GalerkinLevel(system.matrix, system.layout.coarsenings)
        self._solve = _krylov(system, cycle_on(self._level, system.definite), GEOMETRIC_LIMIT)

    def __call__(self, rhs: Array, rtol: float, atol: float) -> tuple[Array | None, int]:
        x, count = self._solve(rhs[self._order], rtol, atol)
        return None if x is None else x[self._places], count

    def coarsely(self, rhs: Array, rtol: float) -> Array | None:
        """The Galerkin solution on a level with far fewer unknowns. `rtol` is that of the solve there."""
        prolongations, solve = self._far_coarser
        rhs = rhs[self._order]
        for prolongation in prolongations:
            rhs = prolongation.T @ rhs
        if (x := solve(rhs, rtol, 0.0)[0]) is None:
            return None
        for prolongation in reversed(prolongations):
            x = prolongation @ x
        return x[self._places]

    @cached_property
    def _far_coarser(self) -> tuple[list[Matrix], Solve]:
        prolongations, level, system = [], self._level, self._system
        while level.coarsening is not None and level.matrix.shape[0] * FAR_FEWER > system.matrix.shape[0]:
            prolongations.append(level.coarsening.prolongation)
            level = level.coarser
        coarse = LinearSystem(level.matrix, system.definite, system.layout)
        return prolongations, _krylov(coarse, cycle_on(level, system.definite), GEOMETRIC_LIMIT)


@dataclass(frozen=True, repr=False)
class AlgebraicMultigrid(LinearStrategy):
    """On coarse levels that are found from the matrix."""

    def prepare(self, system: LinearSystem) -> Solve:
        shared = None if system.layout.coarsenings else system.level
        return _krylov(system, cycle_on(shared or GalerkinLevel(system.matrix), system.definite), ALGEBRAIC_LIMIT)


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
        return _krylov(system, levels.aspreconditioner().matvec, 2 * ALGEBRAIC_LIMIT)


def _krylov(system: LinearSystem, preconditioner: Callable[[Array], Array], limit: int) -> Solve:
    method = conjugate_gradients if system.definite else conjugate_residuals
    return lambda rhs, rtol, atol: method(system.matrix, np.ascontiguousarray(rhs), preconditioner, rtol, atol, limit)


FAST_DIAGONALIZATION, JACOBI = FastDiagonalization(), Jacobi()
GEOMETRIC_MULTIGRID, ALGEBRAIC_MULTIGRID = GeometricMultigrid(), AlgebraicMultigrid()
SMOOTHED_AGGREGATION = SmoothedAggregation()
