"""Variational inequalities."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Self

from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.operator import Operator, as_operator
from hilbertvi.spaces.sets.base import ConvexSet, as_set
from hilbertvi.spaces.space import Space, Vector


class VariationalInequality:
    """Find x ∈ C with ⟨F(x), y − x⟩ ≥ 0 for all y ∈ C.

    Parameters
    ----------
    operator
        F, any callable from vectors to vectors. It returns Riesz representers.
    feasible_set
        C. A space means no constraint.
    """

    def __init__(self, operator: Callable[[Any], Vector], feasible_set: ConvexSet | Space) -> None:
        self.feasible_set = as_set("feasible_set", feasible_set)
        self.operator: Operator = as_operator("operator", operator, self.space)

    @property
    def space(self) -> Any:
        return self.feasible_set.space

    def residual(self, x: Vector) -> float:
        """The natural residual ‖x − P(x − F(x))‖, which is zero exactly at solutions."""
        return self._residual(x, self.operator(x)).norm()

    def prox(self, z: Vector, step: float) -> Vector:
        """The backward half of a step of length `step`: the projection of z onto the feasible set."""
        x = self.feasible_set.project(z)
        if not (isinstance(x, Vector) and x._space is z._space):
            self.space._require("the value that project returns", x)
        return x

    def __repr__(self) -> str:
        return f"{type(self).__name__}(on {self.feasible_set!r})"

    def _linearize(self, z: Vector, step: float) -> tuple[Vector, LinearOperator]:
        return self.feasible_set._linearize(z)

    def _residual(self, x: Vector, value: Vector, step: float = 1.0) -> Vector:
        """x − prox(x − step·value)."""
        return self.feasible_set._residual(x, value if step == 1 else step * value)

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed
