"""The certificate for sets with a projection."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hilbertvi.certificates.base import Certificate, Units
from hilbertvi.problems.forward_backward import WithNaturalMap
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.newton.correction import Aim, NormalMap
from hilbertvi.spaces.operators.differences import value_if_defined
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.abilities.charted import chart_of
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS


class Natural(Certificate):
    """‖x − P(x − step·F(x))‖/step."""

    name, needs_length = "natural", False

    @classmethod
    def fits(cls, problem: VariationalInequality) -> bool:
        return problem.has_prox()

    def imbalance(self, iterate: Iterate, units: Units) -> Vector:
        return self.problem.natural_map(iterate.x, iterate.value, units.step)

    def residual(self, iterate: Iterate, units: Units) -> float:
        return self.problem.natural_map(iterate.x, iterate.value, units.step).norm() / units.step

    def plain_scale(self, start: Iterate) -> float:
        origin = _off_center(self.problem.feasible_set) if self._method.stays_feasible else None
        return residual_at_zero(self.problem, start.x, start.value, origin)

    def confirm_plain(self, iterate: Iterate, residual: float, tolerance: float, units: Units) -> float:
        """Repeats a passed test with a longer step, if F(x) could have vanished in the rounding of x − F(x).

        The residual divided by the step never grows with the step, so this cannot fail a true pass.
        """
        noise = 1e3 * EPS * iterate.x.norm()
        if noise <= tolerance or not noise:
            return residual
        step = noise / max(tolerance, EPS * units.scale, 1e-100)
        return max(residual, self.problem.natural_map(iterate.x, iterate.value, step).norm() / step)

    def error(self, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None = None) -> float:
        problem, modulus = self.problem, self.problem.operator.strong_monotonicity
        if modulus and extra is None:  # then the residual is enough, if it is small enough
            rounding = EPS * units.length / units.step
            error = (Natural.residual(self, iterate, units) + rounding) / modulus
            if error <= aim.accuracy:
                return error
        equation = NormalMap(
            F=problem.operator,
            backward=lambda z: problem.linearized_prox(z, units.step),
            step=units.step,
            length=units.length,
            extra=extra,
            stays_inside=self._method.stays_feasible,
            affine=extra is None and problem.operator.known_affine(),
            least_gain=modulus * units.step if modulus else 0.0,
        )
        return equation.correction(iterate.x, iterate.value, aim).distance

    def multipliers(self, iterate: Iterate, units: Units) -> Any:
        return self.problem.multipliers_at(*nearest_and_normal(self.problem, iterate, units.step))

    def error_bound(self, residual: float, units: Units) -> float | None:
        return natural_error_bound(self.problem.operator, residual, units.step)


def nearest_and_normal(problem: VariationalInequality, iterate: Iterate, step: float) -> tuple[Vector, Vector]:
    z = iterate.x - step * iterate.value
    nearest = problem.prox(z, step)
    return nearest, (z - nearest) / step


def natural_error_bound(F: Any, residual: float, step: float) -> float | None:
    if F.lipschitz is None or F.strong_monotonicity is None:
        return None
    return (1 + step * F.lipschitz) / F.strong_monotonicity * residual


def residual_at_zero(problem: WithNaturalMap, start: Vector, value: Vector, origin: Vector | None = None) -> float:
    """The plain one. It is taken at the start if zero solves the problem or F is not defined there.

    `origin` takes the place of zero.
    """
    at_start = _capped_residual(problem, start, value)
    if origin is None and start.norm() == 0:
        return at_start
    zero = origin or start.space.zero()
    at_zero = _capped_residual(problem, zero, value_if_defined(problem.operator, zero))
    return at_zero if 64 * EPS * at_start < at_zero < math.inf else at_start


def _capped_residual(problem: WithNaturalMap, x: Vector, value: Vector) -> float:
    """At most ‖F‖. Outside the set the residual is a distance, and next to it a small F would count as zero."""
    residual, size = problem.natural_map(x, value).norm(), value.norm()
    if size < (1 - 1e-9) * residual:
        size = max(size, value_if_defined(problem.operator, problem.prox(x, 1.0)).norm())
        return min(residual, size) if size > 0 else residual
    return residual if math.isfinite(size) else math.nan


def _off_center(C: Any) -> Vector:
    """A feasible point at which to take the scale, and which no symmetry makes a solution."""
    if (chart := chart_of(C, 1.0)) is None:
        return C.project(C.space.zero())
    return chart.point(chart.normalized(chart.center * (1.5 + np.sin(np.arange(len(chart.center))))))
