"""What a control problem minimises."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from hilbertvi.control.state_equation import Curvature
from hilbertvi.spaces.validation import Array, Matrix


class Objective(Protocol):
    """A twice differentiable j(y, u). Derivatives are taken against the bases."""

    def value(self, y: Array, u: Array) -> float:
        """The objective j(y, u)."""

    def derivatives(self, y: Array, u: Array) -> tuple[Array, Array | None]:
        """∂j/∂y, which is the right-hand side of the adjoint equation, and ∂j/∂u unless it is zero."""

    def curvature(self, y: Array, u: Array) -> Curvature:
        """The second derivatives of j in y and u."""


class Quadratic(NamedTuple):
    """½(y·My − 2b·y + c) + d·u, such as half a weighted squared distance to a target."""

    mass: Matrix
    pull: Array
    constant: float
    price: Array | None = None

    def value(self, y: Array, u: Array) -> float:
        linear = 0.0 if self.price is None else self.price @ u
        return float((y @ (self.mass @ y - 2 * self.pull) + self.constant) / 2 + linear)

    def derivatives(self, y: Array, u: Array) -> tuple[Array, Array | None]:
        return self.mass @ y - self.pull, self.price

    def curvature(self, y: Array, u: Array) -> Curvature:
        return Curvature(self.mass)


class Added(NamedTuple):
    """The second term depends on the state alone."""

    first: Objective
    second: Quadratic

    def value(self, y: Array, u: Array) -> float:
        return self.first.value(y, u) + self.second.value(y, u)

    def derivatives(self, y: Array, u: Array) -> tuple[Array, Array | None]:
        in_y, in_u = self.first.derivatives(y, u)
        return in_y + self.second.derivatives(y, u)[0], in_u

    def curvature(self, y: Array, u: Array) -> Curvature:
        found = self.first.curvature(y, u)
        return found._replace(yy=found.yy + self.second.mass)
