"""What every convex set has in common."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.operators.differences import DifferenceQuotient
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.sets.chart import Chart
from hilbertvi.spaces.sets.cut import Cut, Piece, Shares
from hilbertvi.spaces.sets.inequalities import Inequalities
from hilbertvi.spaces.sets.splitting import Splitting
from hilbertvi.spaces.space import Space, Vector, require_space
from hilbertvi.spaces.validation import EPS, describe


class UnboundedSetError(ValueError):
    """A linear function has no maximum on the set."""


class EmptySetError(ValueError):
    """The constraints contradict one another."""


def within_rounding(excess: float, size: float) -> bool:
    """The tolerance of ``x in C``. The floor is for the apex of a cone, where there is no size."""
    return bool(excess <= 1e-10 * size + 1e-15)


class ConvexSet:
    """A closed convex subset of `space`.

    A subclass calls ``super().__init__(space)`` and defines what it can do exactly: `project`,
    `cut` with a `slater_point` strictly inside, or `maximize`.
    """

    space: Any
    slater_point: Any = None

    def __init__(self, space: Space) -> None:
        require_space("the space of a set", space)
        self.space = space

    def project(self, x: Vector) -> Vector:
        """The nearest point of the set, in the norm of the space."""
        raise TypeError(
            f"{self!r} offers no exact projection. To find the point nearest z, solve "
            "VariationalInequality(lambda x: x - z, C) with a method that needs none."
        )

    def cut(self, x: Vector) -> Any:
        """A `HalfSpace` that contains the set and not x, or None if x lies in the set.

        A subclass may return a list of them.
        """
        from hilbertvi.spaces.sets.polyhedron import HalfSpace

        self.space.require_member("the point to cut off", x)
        if not self.offers("cut"):
            raise TypeError(f"{self!r} offers no cut. Give the set a cut or a project method.")
        if not (cuts := self._cuts(x)) or self._contains(x):
            return None
        return HalfSpace(*max(cuts, key=lambda cut: cut.depth(x))[:2])

    def maximize(self, direction: Vector, near: Vector | None = None) -> Vector:
        """A maximiser of ⟨direction, ·⟩: of several, the one nearest `near`. A subclass may leave that argument out."""
        raise TypeError(f"{self!r} offers no exact maximisation. If it has a projection, use maximize_linear.")

    def offers(self, ability: str) -> bool:
        """Whether the set can do the named thing exactly: ``"project"``, ``"cut"`` or ``"maximize"``."""
        return self._defines(ability) or (ability == "cut" and (self._defines("_cuts") or self._defines("project")))

    def _defines(self, name: str) -> bool:
        return getattr(type(self), name, None) is not getattr(ConvexSet, name, None)

    def __contains__(self, x: Vector) -> bool:
        """Membership up to rounding."""
        self.space.require_member("the point", x)
        return self._contains(x)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.space!r})"

    def _contains(self, x: Vector) -> bool:
        if self.offers("project"):
            return within_rounding((x - self.project(x)).norm(), x.norm())
        return all(within_rounding(cut.depth(x), x.norm()) for cut in self._cuts(x))

    def _level(self, x: Vector) -> float:
        """A function c with the set {c ≤ 0}. Where a set defines it, it is convex, and negative inside."""
        return max((cut.normal.inner(x) - cut.offset for cut in self._cuts(x)), default=0.0)

    def _cuts(self, x: Vector, above: float = 0.0) -> list[Cut]:
        """Affine minorants of `_level` that exceed `above` at x, the largest first."""
        if not self._defines("cut"):
            outward = x - (nearest := self.project(x))
            # Rounding turns a short normal, so the cut is moved out by what that could cost.
            allowance = 16 * EPS * x.norm() ** 2
            found = [(outward, outward.inner(nearest) + allowance)] if outward.norm() ** 2 > allowance else []
        else:
            given = self.cut(x)
            given = given if isinstance(given, list | tuple) else [] if given is None else [given]
            if not all(hasattr(half, "offset") for half in given):
                raise TypeError("cut must return a HalfSpace, a list of them, or None")
            found = [(half.normal, half.offset) for half in given]
        return [Cut(unit := a / a.norm(), b / a.norm(), {None: unit}) for a, b in found]

    def _maximizer_near(self, direction: Vector, x: Vector) -> Vector:
        breaks_ties = "near" in inspect.signature(self.maximize).parameters
        return self.maximize(direction, near=x) if breaks_ties else self.maximize(direction)

    def _reach(self, x: Vector) -> float:
        """A bound on the distance from x to any point of the set."""
        return math.inf

    def _chart(self, size: float) -> Chart | None:
        """The set as a polytope, if it is one. Where it is unbounded, it is cut off `size` wide."""
        return None

    def _truncation(self, x: Vector) -> float:
        """A first such size, which leaves x well inside."""
        return 0.0

    def _first_cuts(self, x: Vector) -> list[Cut]:
        """Those with which an outer approximation starts."""
        return []

    def _from_shares(self, x: Vector, shares: Shares) -> Any:
        """The multipliers at x, from the shares of a combination of this set's cuts."""
        return self._multipliers(x, shares.get(None, self.space.zero()))

    def _pieces(self, x: Vector, shares: Shares) -> list[Piece] | None:
        """Constraints that describe the set near x, if it has such."""
        return None

    def _adopt_slater_point(self, point: Any) -> None:
        if point is not None:
            self.slater_point = self.space.as_vector("slater_point", point)
            if not (level := self._level(self.slater_point)) < 0:
                raise ValueError(
                    f"the Slater point is not strictly feasible: the constraint is {level:g} there, and must "
                    "be negative. Give a point strictly inside, or none so that one is searched for."
                )

    @cached_property
    def _correction(self) -> Callable[[Vector], Vector]:
        """Maps any point to a feasible one nearby."""
        from hilbertvi.spaces.sets.slater import Correction

        return self.project if self.offers("project") else Correction(WholeSpace(self.space), [self], self.slater_point)

    def _share_of_slater_point(self, x: Vector, inside: Vector, level_inside: float) -> float:
        """A small λ for which (1 − λ)x + λ·inside lies in the set."""
        if level_inside < 0:
            return level / (level - level_inside) if (level := self._level(x)) > 0 else 0.0
        # With no function to go by, step through the cuts, a little further each time.
        share, overshoot = 0.0, 1e-3
        while cuts := self._cuts(x + share * (inside - x)):
            if share == 1 or any(cut.depth(inside) >= 0 for cut in cuts):
                raise ValueError(
                    f"the Slater point of {self!r} is not strictly feasible. Give a point strictly inside."
                )
            share = max(share, 1e-16, *(cut.depth(x) / (cut.depth(x) - cut.depth(inside)) for cut in cuts))
            share, overshoot = min(1.0, share * (1 + overshoot)), 4 * overshoot
        return share

    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        """The projection of z, and a generalised derivative of the projection there."""
        x = self.project(z)
        return x, DifferenceQuotient(self.project, z, x, z.norm())

    def _forward(self, x: Vector, step: float, value: Vector) -> Vector | None:
        """P(x − step·value), if the set can do it with fewer temporaries."""
        return None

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

    def _plane_count(self) -> int:
        """How many linear constraints the projection has to search through."""
        return 0

    def _inequalities(self) -> Inequalities | None:
        """The set as linear inequalities on its coefficients, if it is a polyhedron."""
        return None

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
        self.space.require_member("the point to project", x)
        return self._linearize(x)[0]


class WholeSpace(LinearizedSet):
    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        return z, Identity(self.space)

    def _level(self, x: Vector) -> float:
        return -1.0

    def _residual(self, x: Vector, value: Vector) -> Vector:
        return value

    def _multipliers(self, x: Vector, normal: Vector) -> None:
        return None

    def _inequalities(self) -> Inequalities | None:
        if not isinstance(self.space, ArraySpace):
            return None
        no_bound = np.full(self.space.dim, np.inf)
        return Inequalities.of_bounds(-no_bound, no_bound, lambda forces: None)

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
