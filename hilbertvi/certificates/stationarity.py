"""Certificates for maximisation, and for sets that offer only linear maximisation."""

from __future__ import annotations

import math
from typing import Any

from hilbertvi.certificates.base import Certificate, Units
from hilbertvi.certificates.natural import Natural
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.newton.correction import Aim
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.abilities.bounded import reach_of
from hilbertvi.spaces.validation import EPS


class Normalized(Natural):
    """The natural residual for a maximisation. The plain one has F(x) rescaled to the size of the points."""

    _size: float | None = None

    @classmethod
    def fits(cls, problem: VariationalInequality) -> bool:
        return problem.family_name == "maximization" and problem.has_prox()

    def plain_scale(self, start: Iterate) -> float:
        C = self.problem.feasible_set
        self._size = min(start.x.norm() or math.inf, reach_of(C, start.x))
        if self._size == math.inf:
            self._size = C.project(-1 / (start.value.norm() or 1.0) * start.value).norm() or 1.0
        return self._size

    def residual(self, iterate: Iterate, units: Units) -> float:
        if self._size is None:
            return super().residual(iterate, units)
        return self.problem.natural_map(iterate.x, iterate.value, self._size / (iterate.value.norm() or 1.0)).norm()

    def confirm_plain(self, iterate: Iterate, residual: float, tolerance: float, units: Units) -> float:
        return residual

    def multipliers(self, iterate: Iterate, units: Units) -> Any:
        return self.problem.multipliers_at(iterate.x, -iterate.value)

    def error_bound(self, residual: float, units: Units) -> float | None:
        return None


class LinearGap(Certificate):
    """The most that ⟨F(x), x − y⟩ reaches on the set, at a point that the method keeps feasible."""

    name = "kkt"
    _is_plain = False

    @classmethod
    def fits(cls, problem: VariationalInequality) -> bool:
        return problem.feasible_set.offers("maximize")

    def plain_scale(self, start: Iterate) -> float:
        C, self._is_plain = self.problem.feasible_set, True
        return start.value.inner(C.maximize(start.value) - C.maximize(-start.value))

    def residual(self, iterate: Iterate, units: Units) -> float:
        gap = abs(iterate.value.inner(iterate.x - self.problem.feasible_set.maximize(-iterate.value)))
        return gap if self._is_plain else gap / (units.length or 1.0)

    def error(self, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None = None) -> float:
        """The gap is of second order in the error. On a curved set, the way to the maximiser is of first order."""
        x, value = iterate.x, iterate.value
        way = x - self.problem.feasible_set.maximize(-value)
        gap = abs(value.inner(way)) - 4 * EPS * value.norm() * x.norm()
        return min(way.norm(), math.sqrt(units.step * max(gap, 0)))

    def multipliers(self, iterate: Iterate, units: Units) -> Any:
        return -iterate.value
