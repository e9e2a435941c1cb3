"""Certificates for equilibrium and split problems."""

from __future__ import annotations

import math
from typing import Any

from hilbertvi.certificates.base import Certificate, Units
from hilbertvi.certificates.cut_errors import error_of_average, modulus_by_secants
from hilbertvi.certificates.natural import Natural
from hilbertvi.problems.equilibrium import EquilibriumProblem, SplitProblem, as_split
from hilbertvi.problems.relaxation import Support
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate, Method
from hilbertvi.solvers.newton.correction import Aim
from hilbertvi.solvers.steps import jumps_between
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.splitting import Constraint
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import clamped


class AcrossJumps(Natural):
    """The natural residual, until the subgradient is seen to jump.

    No single value need be small near a solution then. So recent values are averaged, and the mean
    distance of their points from x is added to the residual.
    """

    needs_length = True

    def __init__(self, problem: VariationalInequality, method: Method) -> None:
        super().__init__(problem, method)
        self._previous: Vector | None = None
        self._count, self._jumps, self._radius = 0, False, 0.0

    @classmethod
    def fits(cls, problem: VariationalInequality) -> bool:
        return problem.has_prox() and isinstance(getattr(problem, "problem", problem), EquilibriumProblem)

    def judged(self, iterate: Iterate, units: Units) -> Iterate:
        iterate = super().judged(iterate, units)
        if isinstance(iterate.multipliers, Support):
            self.name = "bound"
            return iterate
        x, previous = iterate.x, self._previous or iterate.x
        self._previous, self._count = x, self._count + 1
        if self._jumps:
            return self._averaged(iterate, self._radius + (x - previous).norm(), units)
        self._mean, self._radius = iterate.value, 0.0
        # Rarely, since it costs evaluations, and on two steps in a row, since the jump may be crossed every other.
        if self._count > 15 and math.log2(self._count // 4).is_integer():
            self._jumps = jumps_between(self.problem.operator, previous, x)
        return iterate

    def _averaged(self, iterate: Iterate, radius: float, units: Units) -> Iterate:
        change = iterate.value - self._mean
        ideal = clamped(-self._mean.inner(change) / (change.inner(change) or 1.0), 0.0, 1.0)
        merged = (
            Iterate(iterate.x, self._mean + share * change, _Spread((1 - share) * radius))
            for share in (0.0, ideal, 0.5, 1.0)
        )
        best = min(merged, key=lambda candidate: self.residual(candidate, units))
        self._mean, self._radius = best.value, best.multipliers
        return best

    def residual(self, iterate: Iterate, units: Units) -> float:
        if isinstance(support := iterate.multipliers, Support):
            return support.bound(self.problem, iterate.x, iterate.value, units.step)
        spread = support if isinstance(support, _Spread) else 0.0
        return super().residual(iterate, units) + spread * units.scale / (units.length or 1.0)

    def confirm_plain(self, iterate: Iterate, residual: float, tolerance: float, units: Units) -> float:
        if isinstance(iterate.multipliers, Support | _Spread):
            return residual
        return super().confirm_plain(iterate, residual, tolerance, units)

    def error(self, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None = None) -> float:
        evidence = iterate.multipliers
        if isinstance(evidence, Support) and evidence.averaged:
            return error_of_average(self.problem, iterate, units)
        if isinstance(evidence, _Spread):
            modulus = modulus_by_secants(self.problem, iterate.x, iterate.value, units)
            return Natural.residual(self, iterate, units) / modulus + evidence if modulus else math.inf
        return super().error(iterate._replace(value=self.problem.operator(iterate.x)), units, aim, extra)


class _Spread(float):
    """The mean distance from x of the points whose values were averaged."""


class WithSplit(Certificate):
    """The larger of another residual and ‖Ax − T(Ax)‖, brought to one scale."""

    problem: SplitProblem

    def __init__(self, inner: Certificate, method: Method) -> None:
        super().__init__(as_split(inner.problem), method)
        self._inner, self._condition = inner, Constraint(self.problem.coupling, self.problem.target)
        self._plain_scales: tuple[float, float] | None = None

    @classmethod
    def fits(cls, problem: VariationalInequality) -> bool:
        return problem.family_name == "split"

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._inner.name

    def plain_scale(self, start: Iterate) -> float:
        own = self.problem.split_residual(start.x.space.zero()) or self.problem.split_residual(start.x)
        self._plain_scales = self._inner.plain_scale(start), own
        return max(self._plain_scales)

    def _inner_units(self, units: Units) -> tuple[Units, float]:
        """With the factor that magnifies the inner residual to this one's scale."""
        if self._plain_scales is None or not self._plain_scales[0]:
            return units, 1.0
        return units._replace(scale=self._plain_scales[0]), units.scale / self._plain_scales[0]

    def _norm(self, iterate: Iterate) -> float:
        A, x = self.problem.coupling, iterate.x
        hints = [] if self._condition.norm else [x, A.adjoint(self.problem.split_misfit(A(x)))]
        return self._condition.estimate_norm(hints) or 1.0

    def judged(self, iterate: Iterate, units: Units) -> Iterate:
        return self._inner.judged(iterate, self._inner_units(units)[0])

    def imbalance(self, iterate: Iterate, units: Units) -> Vector:
        return self._inner.imbalance(iterate, units)

    def residual(self, iterate: Iterate, units: Units) -> float:
        inner_units, factor = self._inner_units(units)
        if self._plain_scales is None:
            weight = 1 / (units.step * self._norm(iterate))
        else:
            weight = units.scale / self._plain_scales[1] if self._plain_scales[1] else 1.0
        terms = factor * self._inner.residual(iterate, inner_units), weight * self.problem.split_residual(iterate.x)
        return max(terms) if math.isfinite(sum(terms)) else math.nan

    def confirm_plain(self, iterate: Iterate, residual: float, tolerance: float, units: Units) -> float:
        inner_units, factor = self._inner_units(units)
        return factor * self._inner.confirm_plain(iterate, residual / factor, tolerance / factor, inner_units)

    def error(self, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None = None) -> float:
        """The problem with the split condition as a penalty has the same solutions, if there are any."""
        norm = self._norm(iterate)
        penalty = self.problem.split_penalty(1 / (units.step * norm**2))
        return max(self._inner.error(iterate, units, aim, penalty), self.problem.split_residual(iterate.x) / norm)

    def multipliers(self, iterate: Iterate, units: Units) -> Any:
        return self._inner.multipliers(iterate, units)

    def error_bound(self, residual: float, units: Units) -> float | None:
        return self._inner.error_bound(residual, units)
