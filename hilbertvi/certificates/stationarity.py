"""Residuals for maximisation, and for sets that offer only linear maximisation."""

from __future__ import annotations

import math
from typing import Any

from hilbertvi.certificates.base import Certificate
from hilbertvi.solvers.method import Iterate
from hilbertvi.spaces.space import Vector


class Normalized(Certificate):
    """The natural residual with F(x) rescaled to the size of the points, so that the objective's units do not count."""

    name = "natural"

    def __init__(self, problem: Any, start: Vector, value: Vector) -> None:
        self._problem, C = problem, problem.feasible_set
        self.scale = min(start.norm() or math.inf, C._reach(start))
        if self.scale == math.inf:
            self.scale = C.project(-1 / (value.norm() or 1.0) * value).norm() or 1.0

    def _step(self, value: Vector) -> float:
        return self.scale / (value.norm() or 1.0)

    def residual(self, iterate: Iterate) -> float:
        return self._problem._residual(iterate.x, iterate.value, self._step(iterate.value)).norm()

    def multipliers(self, iterate: Iterate) -> Any:
        return self._problem._multipliers(iterate.x, -iterate.value)


class LinearGap(Certificate):
    """The most that ⟨F(x), x − y⟩ reaches on the set, at a point that the method keeps feasible."""

    name = "kkt"

    def __init__(self, problem: Any, start: Vector, value: Vector) -> None:
        self._set = problem.feasible_set
        self.scale = value.inner(self._set.maximize(value) - self._set.maximize(-value))

    def residual(self, iterate: Iterate) -> float:
        return abs(iterate.value.inner(iterate.x - self._set.maximize(-iterate.value)))

    def multipliers(self, iterate: Iterate) -> Any:
        return -iterate.value
