"""The least that a step needs of a problem, which relaxations and subproblems supply too."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.terms.convex_function import ConvexFunction


class ForwardBackward(Protocol):
    """An operator for the forward half of a step, and a prox for the backward half."""

    @property
    def operator(self) -> Callable[[Vector], Vector]:
        """F."""

    def prox(self, z: Vector, step: float) -> Vector:
        """The projection of z, or the prox of step·φ on the set."""


class WithNaturalMap(ForwardBackward, Protocol):
    def natural_map(self, x: Vector, value: Vector) -> Vector:
        """x − prox(x − value)."""


class WithNonsmoothTerm(ForwardBackward, Protocol):
    @property
    def nonsmooth(self) -> ConvexFunction | None:
        """φ."""
