"""A projection with a derivative, which Newton's method needs."""

from __future__ import annotations

from collections.abc import Callable

from hilbertvi.spaces.operators.differences import DifferenceQuotient
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.space import Space, Vector


class DifferentiableProjection(ConvexSet, stands_in_for_project="linearized_projection"):
    """A set that gets its projection and the derivative of it from one computation."""

    def linearized_projection(self, z: Vector) -> tuple[Vector, LinearOperator]:
        """P(z), and a generalised derivative of P at z: a self-adjoint operator between 0 and the identity."""
        raise NotImplementedError

    def project(self, x: Vector) -> Vector:
        self.space.require_member("the point to project", x)
        return self.linearized_projection(x)[0]


def linearized_projection(C: ConvexSet, z: Vector) -> tuple[Vector, LinearOperator]:
    """The derivative is the set's own, or else a difference quotient of `project`."""
    if isinstance(C, DifferentiableProjection) and C.may_skip_project("linearized_projection"):
        return C.linearized_projection(z)
    x = C.project(z)
    return x, DifferenceQuotient(C.project, z, x, z.norm())


def self_adjoint(space: Space, apply: Callable[[Vector], Vector]) -> LinearOperator:
    return LinearOperator(space, space, apply, apply)
