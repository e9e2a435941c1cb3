"""What every convex set has in common."""

from __future__ import annotations

from typing import Any

from hilbertvi.spaces.operators.differences import DifferenceQuotient
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.sets.splitting import Splitting
from hilbertvi.spaces.space import Space, Vector, require_space
from hilbertvi.spaces.validation import describe


class EmptySetError(ValueError):
    """The constraints contradict one another."""


def within_rounding(excess: float, size: float) -> bool:
    """The tolerance of ``x in C``. The floor is for the apex of a cone, where there is no size."""
    return bool(excess <= 1e-10 * size + 1e-15)


class ConvexSet:
    """A closed convex subset of `space`.

    A subclass calls ``super().__init__(space)`` and defines what it can do exactly, usually `project`.
    """

    space: Any

    def __init__(self, space: Space) -> None:
        require_space("the space of a set", space)
        self.space = space

    def project(self, x: Vector) -> Vector:
        """The nearest point of the set, in the norm of the space."""
        raise TypeError(
            f"{self!r} offers no exact projection. To find the point nearest z, solve "
            "VariationalInequality(lambda x: x - z, C) with a method that needs none."
        )

    def offers(self, ability: str) -> bool:
        """Whether the set can do the named thing exactly, as in ``C.offers("project")``."""
        return getattr(type(self), ability, None) is not getattr(ConvexSet, ability, None)

    def __contains__(self, x: Vector) -> bool:
        """Membership up to rounding."""
        self.space._require("the point", x)
        return self._contains(x)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.space!r})"

    def _contains(self, x: Vector) -> bool:
        return within_rounding((x - self.project(x)).norm(), x.norm())

    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        """The projection of z, and a generalised derivative of the projection there."""
        x = self.project(z)
        return x, DifferenceQuotient(self.project, z, x, z.norm())

    def _residual(self, x: Vector, value: Vector) -> Vector:
        """x − P(x − value)."""
        return x - self.project(x - value)

    def _multipliers(self, x: Vector, normal: Vector) -> Any:
        """A vector of the normal cone at x, in the form that `Result.multipliers` reports."""
        return normal

    def _splitting(self) -> Splitting | None:
        """The set as a part with a projection and constraints Kx ∈ T, if it can be written so."""
        if not self.offers("project"):
            return None
        return Splitting(self, (), lambda x, normal, forces: self._multipliers(x, normal))

    def _rebased(self, space: Any) -> ConvexSet:
        """The same coefficients, as a set in a space with another inner product."""
        raise TypeError(
            f"{self!r} cannot be moved to another inner product. Use the built-in sets, or geometry='hilbert'."
        )

    def _cheap_twin(self) -> ConvexSet:
        """The same coefficients, in whichever equivalent inner product makes projecting cheapest."""
        return self

    def _caveats(self) -> tuple[str, ...]:
        """What a result should say about how the set was discretised."""
        return ()


class LinearizedSet(ConvexSet):
    """A set that gets its projection and the derivative from one computation."""

    def project(self, x: Vector) -> Vector:
        self.space._require("the point to project", x)
        return self._linearize(x)[0]


class WholeSpace(LinearizedSet):
    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        return z, Identity(self.space)

    def _residual(self, x: Vector, value: Vector) -> Vector:
        return value

    def _multipliers(self, x: Vector, normal: Vector) -> None:
        return None

    def _rebased(self, space: Any) -> ConvexSet:
        return WholeSpace(space)


def as_set(name: str, value: Any) -> ConvexSet:
    if isinstance(value, Space):
        return WholeSpace(value)
    if not isinstance(value, ConvexSet):
        raise TypeError(f"{name} must be a set such as Box or Ball, or a space, not {describe(value)}")
    return value


def self_adjoint(space: Space, apply: Any) -> LinearOperator:
    return LinearOperator(space, space, apply, apply)
