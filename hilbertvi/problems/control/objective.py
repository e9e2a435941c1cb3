"""What a control problem asks of the state."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, Matrix


class StateObjective(Protocol):
    """A twice differentiable function j of the state. Derivatives are taken against the basis."""

    def value(self, y: Vector) -> float:
        """j(y)."""

    def derivative(self, y: Vector) -> Array:
        """j′(y), the right-hand side of the adjoint equation."""

    def curvature(self, y: Vector) -> Matrix:
        """j″(y)."""


class Tracking(NamedTuple):
    """½(y·My − 2b·y + c), which is half a weighted squared distance to a target."""

    mass: Matrix
    pull: Array
    constant: float

    def value(self, y: Vector) -> float:
        return float(y.raw @ (self.mass @ y.raw - 2 * self.pull) + self.constant) / 2

    def derivative(self, y: Vector) -> Array:
        return self.mass @ y.raw - self.pull

    def curvature(self, y: Vector) -> Matrix:
        return self.mass
