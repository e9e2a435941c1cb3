"""The L¹ norm."""

from __future__ import annotations

from typing import Any

import numpy as np

from hilbertvi.spaces.array_space import require_array_space
from hilbertvi.spaces.convex_function import ConvexFunction
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import Diagonal
from hilbertvi.spaces.sets.base import ConvexSet, WholeSpace, as_set
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.space import Space, Vector


class L1Norm(ConvexFunction):
    def __init__(self, space: Space, weight: Any = 1) -> None:
        self.space = require_array_space("L1Norm", space)
        self._weights = self.space._nodal_values("weight", weight) * (
            self.space._nodal_weights() if hasattr(space, "mesh") else 1
        )

    def value(self, x: Vector) -> float:
        return float(self._weights @ np.abs(x._data))

    def fits(self, feasible_set: ConvexSet) -> bool:
        return isinstance(feasible_set, Box | WholeSpace)

    def prox(self, x: Vector, step: float, feasible_set: Any) -> Vector:
        return self._linearize(x, step, as_set("feasible_set", feasible_set))[0]

    def _linearize(self, z: Vector, step: float, feasible_set: ConvexSet) -> tuple[Vector, LinearOperator]:
        threshold = step * self._weights / self.space._gram.weights
        shrunk = z._data - z._data.clip(-threshold, threshold)
        x = feasible_set.project(self.space._wrap(shrunk))
        return x, Diagonal(self.space, (x._data == shrunk) & (np.abs(z._data) >= threshold))
