"""The optimality conditions of a problem with small cones, at a point of the interior-point method."""

from __future__ import annotations

import math
from typing import Any

from hilbertvi.certificates.base import Certificate, Units
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.newton.correction import Aim
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.validation import present

DEGENERATE = 2  # where a constraint is touched with no force, Newton's step goes only half of the way


class ConeKKT(Certificate):
    """The unbalanced force, plus the duality gap over the size of x. Newton's step estimates the error."""

    name = "kkt"

    @classmethod
    def fits(cls, problem: VariationalInequality) -> bool:
        return problem.cone_model is not None

    def residual(self, iterate: Iterate, units: Units) -> float:
        if (point := iterate.multipliers) is None:
            is_plain_zero = not iterate.x.norm() and iterate.x in self.problem.feasible_set
            return float(iterate.value.norm()) + (0.0 if is_plain_zero else units.scale or 1.0)
        length = units.length or units.scale * units.step or 1.0
        return present(self.problem.cone_model).unbalanced(point) + (point.gap + point.violation_energy) / length

    def plain_scale(self, start: Iterate) -> float:
        return float(start.value.norm())

    def error(self, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None = None) -> float:
        if iterate.multipliers is None or extra is not None:
            return math.inf
        try:
            estimate = DEGENERATE * present(self.problem.cone_model).newton_step(iterate.multipliers).norm()
        except SingularMatrixError:
            return math.inf
        return 0.0 if not iterate.x.norm() and estimate <= 1e-11 * units.length else estimate

    def multipliers(self, iterate: Iterate, units: Units) -> Any:
        point = iterate.multipliers
        return None if point is None else present(self.problem.cone_model).multipliers(point)
