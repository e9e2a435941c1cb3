"""The optimality residuals on which the driver stops. They are computed apart from the method."""

from __future__ import annotations

import math
from typing import Any

from hilbertvi.solvers.method import Iterate, Method
from hilbertvi.spaces.sets.splitting import Forces, Splitting
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS


class Natural:
    """‖x − P(x − F(x))‖."""

    name = "natural"

    def __init__(self, problem: Any, start: Vector, value: Vector) -> None:
        self._problem = problem
        self.scale = self._scale(start, value)

    def residual(self, iterate: Iterate) -> float:
        return self._problem._residual(iterate.x, iterate.value).norm()

    def confirm(self, iterate: Iterate, residual: float, tolerance: float) -> float:
        """Repeats a passed test with a longer step, if F(x) could have vanished in the rounding of x − F(x).

        The residual divided by the step never grows with the step, so this cannot fail a true pass.
        """
        noise = 1e3 * EPS * iterate.x.norm()
        if noise <= tolerance or not noise:
            return residual
        step = noise / max(tolerance, EPS * self.scale, 1e-100)
        return max(residual, self._problem._residual(iterate.x, iterate.value, step).norm() / step)

    def multipliers(self, iterate: Iterate) -> Any:
        z = iterate.x - iterate.value
        nearest = self._problem.prox(z, 1.0)
        return self._problem.feasible_set._multipliers(nearest, z - nearest)

    def error_bound(self, residual: float) -> float | None:
        F = self._problem.operator
        if F.lipschitz is None or F.strong_monotonicity is None:
            return None
        return (1 + F.lipschitz) / F.strong_monotonicity * residual

    def _scale(self, start: Vector, value: Vector) -> float:
        """The residual at zero, or at the start if zero solves the problem or F is not defined there."""
        at_start = self._capped(start, value)
        if start.norm() == 0:
            return at_start
        zero = start.space.zero()
        at_zero = self._capped(zero, self._value_if_defined(zero))
        return at_zero if 64 * EPS * at_start < at_zero < math.inf else at_start

    def _capped(self, x: Vector, value: Vector) -> float:
        """At most ‖F‖. Outside the set the residual is a distance, and next to it a small F would count as zero."""
        residual, size = self._problem._residual(x, value).norm(), value.norm()
        if size < (1 - 1e-9) * residual:
            size = max(size, self._value_if_defined(self._problem.prox(x, 1.0)).norm())
            return min(residual, size) if size > 0 else residual
        return residual if math.isfinite(size) else math.nan

    def _value_if_defined(self, x: Vector) -> Vector:
        try:
            return self._problem.operator(x)
        except Exception:  # the run need never come here, so this is no fault of the problem
            return math.nan * x


class KKT:
    """The largest of stationarity, violation and slack, for constraints Kx ∈ T with multipliers λ.

    Violation and slack are measured together, as ‖Kx − P(Kx + tλ)‖ with tλ as long as Kx. Each term
    is taken relative to its own size and then multiplied by `scale`, since F and K have unrelated units.
    """

    name = "kkt"

    def __init__(self, problem: Any, splitting: Splitting, start: Vector, value: Vector) -> None:
        self._splitting, self._start, self._length = splitting, start, 0.0
        self._relaxed = Natural(problem._with(feasible_set=splitting.simple), start, value)
        self._distances = [c.target.project(c.target.space.zero()).norm() for c in splitting.constraints]
        self.scale = self._relaxed.scale or max(self._distances)

    def residual(self, iterate: Iterate) -> float:
        x, forces = iterate.x, self._forces(iterate)
        if x is not self._start:  # a poor start must not loosen the test
            self._length = max(self._length, x.norm())
        force = max(self._relaxed.scale, self._relaxed.residual(iterate))
        stationarity = self._relaxed.residual(self._balanced(iterate))
        terms = [stationarity / force if force else stationarity]
        for constraint, multiplier, distance in zip(self._splitting.constraints, forces, self._distances, strict=True):
            image, pull = constraint.operator(x), multiplier.norm()
            floor = 1e-2 * constraint.estimate_norm([x, iterate.value]) * self._length
            size = max(image.norm(), distance, floor) or 1.0
            terms.append(constraint.target._residual(image, -(size / pull if pull else 0.0) * multiplier).norm() / size)
        return (self.scale or 1.0) * max(terms) if math.isfinite(sum(terms)) else math.nan

    def confirm(self, iterate: Iterate, residual: float, tolerance: float) -> float:
        return self._relaxed.confirm(self._balanced(iterate), residual, tolerance)

    def multipliers(self, iterate: Iterate) -> Any:
        z = iterate.x - self._balanced(iterate).value
        nearest = self._splitting.simple.project(z)
        return self._splitting.report(nearest, z - nearest, iter(self._forces(iterate)))

    def error_bound(self, residual: float) -> None:
        return None

    def _balanced(self, iterate: Iterate) -> Iterate:
        pairs = zip(self._splitting.constraints, self._forces(iterate), strict=True)
        return Iterate(iterate.x, sum((c.operator.adjoint(force) for c, force in pairs), iterate.value))

    def _forces(self, iterate: Iterate) -> Forces:
        spaces, given = [c.target.space for c in self._splitting.constraints], iterate.multipliers
        if given is None:
            return Forces(space.zero() for space in spaces)
        if not isinstance(given, Forces) and not (isinstance(given, Vector) and len(spaces) == 1):
            raise TypeError("Iterate.multipliers must be a vector of the codomain of the Preimage's operator")
        forces = [given] if isinstance(given, Vector) else given
        # The same functional, if it comes in another inner product.
        return Forces(f if f in s else s.riesz(f.space.dual(f)) for s, f in zip(spaces, forces, strict=True))


def certificate_for(problem: Any, method: Method, start: Vector, value: Vector) -> Natural | KKT:
    projects = problem.feasible_set.offers("project")
    if method._certificate == "kkt" or not projects:
        splitting = problem.feasible_set._splitting()
        if splitting is not None and splitting.constraints:
            return KKT(problem, splitting, start, value)
    if not projects:
        raise ValueError(
            f"no residual can certify a solution on {problem.feasible_set!r}; give the set a project method"
        )
    return Natural(problem, start, value)
