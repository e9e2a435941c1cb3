"""A set written as {x ∈ S : Kᵢx ∈ Tᵢ}, where S and each Tᵢ have a projection."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from hilbertvi.spaces.krylov import largest_eigenvalue
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.space import Vector


@dataclass(eq=False)
class Constraint:
    """operator(x) ∈ target."""

    operator: LinearOperator
    target: ConvexSet
    norm: float = 0.0  # of the operator, once it has been estimated

    def estimate_norm(self, hints: Sequence[Vector]) -> float:
        """‖operator‖, roughly. Not every space has random vectors, so it starts from the hints."""
        K = self.operator
        if not self.norm:
            image, largest = K(hints[0]), 0.0
            for start in (*hints, K.adjoint(image - self.target.project(image))):
                if 0 < start.norm() < math.inf:
                    square, _ = largest_eigenvalue(lambda v: K.adjoint(K(v)), start, 0.1, 5)
                    largest = max(largest, math.sqrt(abs(square)))
            self.norm = largest
        return self.norm

    def worst_violation(self, x: Vector, image: Vector, length: float) -> float:
        """Where the constraint has parts in different units, the largest violation of one, relative to its size."""
        return 0.0


@dataclass(frozen=True)
class Splitting:
    """`report(x, normal, multipliers)` gives the set's multipliers in their public form.

    There `normal` lies in the normal cone of `simple`, and `multipliers` yields one multiplier for each constraint.
    """

    simple: ConvexSet
    constraints: tuple[Constraint, ...]
    report: Callable[[Vector, Vector, Iterator[Vector]], object]


class Multipliers(tuple[Vector, ...]):
    """One multiplier for each constraint of a splitting, in the space of its target."""
