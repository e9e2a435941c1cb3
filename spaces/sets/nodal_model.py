"""What Newton's sparse route and its certificate need of a problem with bounds at the nodes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.terms.convex_function import ConvexFunction
from hilbertvi.spaces.validation import Array


class Step(NamedTuple):
    point: Vector
    newton_steps: int
    linear_iterations: int


class Coarser(NamedTuple):
    """The same problem on a coarser level, a point of it, and the way back to a feasible point of this one."""

    model: NodalModel
    start: Vector
    prolonged: Callable[[Vector], Vector]


class NodalModel(ABC):
    """F, bounds and perhaps an L¹ term, seen node by node. The solver sees only vectors and numbers.

    `Nodal` implements it for arrays in one process. A space with other storage returns its own from
    `Space.own_nodal_model`. A model belongs to one run, so it may keep the last matrix and solver.
    """

    @abstractmethod
    def clipped(self, x: Vector) -> Vector:
        """x with each value moved inside its bounds; x itself, not a copy, if it is feasible."""

    @abstractmethod
    def newton_point(self, x: Vector, warm: bool, rtol: float) -> Step:
        """The solution with F linearised at x, which is a good guess if `warm`. Raises SingularMatrixError."""

    @abstractmethod
    def slope(self, x: Vector, direction: Vector) -> float:
        """⟨F(x), direction⟩."""

    @abstractmethod
    def unbalanced(self, x: Vector) -> float:
        """‖F(x) + λ‖, to a few digits, for the λ of the normal cone that cancels F(x) node by node."""

    @abstractmethod
    def unbalanced_slope(self, x: Vector, direction: Vector) -> float:
        """⟨F(x) + λ, direction⟩, for that λ."""

    @abstractmethod
    def resisted(self, x: Vector) -> Array:
        """That λ, as a derivative: the argument for `space.riesz`."""

    @abstractmethod
    def correction(self, x: Vector) -> Vector:
        """Newton's step from a feasible x, to a few digits. Raises SingularMatrixError."""

    def coarse_model(self) -> tuple[Operator, ConvexSet, ConvexFunction | None] | None:
        """The problem on a subspace small enough to project in at no cost, if there is a need for one."""
        return None

    def coarser(self, x: Vector) -> Coarser | None:
        """The next level, with x brought down to it, if there is one."""
        return None

    def steepest_descent(self, x: Vector) -> Vector | None:
        """That direction in the space's inner product, moving only the unknowns that the bounds leave free."""
        return None

    def stiffened_point(self, x: Vector, stiffness: float, rtol: float) -> Step:
        """As `newton_point`, with so many times the identity added to F′. It is needed if `steepest_descent` is."""
        raise NotImplementedError

    def doubt_at(self, x: Vector) -> str:
        """Why x, even if it solves the problem, may not be what was meant."""
        return ""


def clipped_to(x: Vector, lower: Array, upper: Array) -> Vector:
    """x itself, not a copy, if it lies inside."""
    inside = x.raw.clip(lower, upper)
    return x if np.array_equal(inside, x.raw) else x.space.wrap_raw(inside)
