"""Measures the sizes of x and of F′ where the run is, so that no verdict depends on their units."""

from __future__ import annotations

import math

from hilbertvi.certificates.base import Certificate, Units
from hilbertvi.problems.relaxation import Support
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.run import Run
from hilbertvi.solvers.steps import stretch_along_value
from hilbertvi.spaces.operators.differences import value_if_defined
from hilbertvi.spaces.sets.abilities.splittable import splitting_of
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.whole_space import WholeSpace
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, clamped, present

NEAR_PROBE, FARTHEST_PROBE = 1e-6, 0.1  # of the size of x
ZERO_BY_ROUNDING = 64 * EPS


class Gauge:
    """`stiffness` is ‖F′‖ as last measured. `reference` is the size that stands for x if the solution is zero."""

    def __init__(self, run: Run, certificate: Certificate, start: Iterate, near_zero: float) -> None:
        """Zero is tried as a solution once x is within `near_zero` times the reference of it."""
        self._run, self._certificate, self._problem, self._near_zero = run, certificate, run.problem, near_zero
        self._start = start
        self._zero_solves: bool | None = None
        self._latest: Vector | None = None
        self.stiffness, self.reference, self.first_force = 0.0, start.x.norm(), 0.0

    def begin(self, residual: float | None) -> None:
        """`residual` is that of the start, for a certificate that has it without units."""
        x, value, F = self._start.x, self._start.value, self._problem.operator
        if value is None:
            self.first_force = residual or 0.0
        else:
            # The operator's own constants save an evaluation. They are replaced as soon as they prove unfit.
            known = F.lipschitz or F.strong_monotonicity
            self.stiffness = known or stretch_along_value(self._probing_problem(), x, value)
            if not known and self._problem.has_prox():
                self._run.first_stretch = x, self.stiffness
            self.first_force = max(value.norm(), self.stiffness * x.norm())
            self.reference = self.reference or value.norm() / self.stiffness

    def _probing_problem(self) -> VariationalInequality:
        problem = self._problem
        F = problem.operator
        defined = problem if F.known_affine() else problem.replaced(operator=lambda x: value_if_defined(F, x))
        if problem.has_prox():
            return defined
        splitting = splitting_of(problem.feasible_set)
        simple = WholeSpace(problem.space) if splitting is None else splitting.simple
        if problem.feasible_set.offers("maximize") and splitting is None:
            simple = _TowardsMaximizer(problem.feasible_set, self._start.x)
        return defined.replaced(feasible_set=simple, nonsmooth=None)

    def units(self, iterate: Iterate) -> Units:
        size = iterate.x.norm()
        length = self.reference if self.is_at_zero(iterate) else size
        # Where F is constant, ‖F‖/‖x‖ is all there is to go by.
        pull = iterate.value.norm() / length if iterate.value is not None and length else 0.0
        stiffness = max(self.stiffness, pull if pull < math.inf else 0.0) or 1.0
        return Units(1 / stiffness, length, stiffness * (length or self.reference))

    def is_at_zero(self, iterate: Iterate) -> bool:
        """Whether zero solves the problem, and the iterate is close to it."""
        if not iterate.x.norm() <= self._near_zero * self.reference:
            return False
        if self._zero_solves is None:
            self._zero_solves = self._try_zero(iterate)
        # With constraints that have no projection, the point's vanishing altogether is the only evidence.
        vanished = 0 < iterate.x.norm() <= EPS * self.reference and not self._problem.has_prox()
        return self._zero_solves or vanished

    def _try_zero(self, iterate: Iterate) -> bool:
        problem, zero = self._problem, iterate.x.space.zero()
        if self._is_plainly_pushed_from_zero():
            return False
        if iterate.x.norm() == 0 and iterate.value is not None:
            zero, value = iterate.x, iterate.value
        elif zero not in problem.feasible_set:
            return False
        else:
            value = value_if_defined(problem.operator, zero)
        if not math.isfinite(value.norm()):  # a singularity next to a bound, however near zero that is
            return False
        if iterate.x.norm() > 0 and self._run.tol > 0:
            self.measure(iterate)
        rounding = ZERO_BY_ROUNDING * value.norm() + EPS * self.stiffness * self._start.x.norm()
        if not problem.has_prox():
            return value.norm() <= rounding and zero in problem.feasible_set
        step = 1 / (self.stiffness or 1.0)
        return problem.natural_map(zero, value, step).norm() <= step * rounding

    def _is_plainly_pushed_from_zero(self) -> bool:
        """The forces at the nodes can show that without a projection, which costs as much as the problem."""
        if self._certificate.needs_values or self._start.x.norm():
            return False
        resisted = present(self._problem.nodal_model).resisted(self._start.x)
        return bool(self.first_force > 1e-6 * self._problem.space.metric.dual_norm(resisted))

    def follow(self, x: Vector) -> None:
        """Without values of F, the stiffness is its slope between the last two points."""
        if self._certificate.needs_values:
            return
        nodal, latest = present(self._problem.nodal_model), self._latest
        if latest is not None and (distance := (move := x - latest).norm()) > NEAR_PROBE * x.norm():
            slope = abs(nodal.slope(x, move) - nodal.slope(latest, move)) / distance**2
            self.stiffness = slope if 0 < slope < math.inf else self.stiffness
        self._latest = x

    def measure(self, iterate: Iterate) -> None:
        """Along the residual, which is where Newton's step would begin."""
        x, F = iterate.x, self._problem.operator
        value = F(x) if iterate.value is None or iterate.multipliers is not None else iterate.value
        length = x.norm() or self.reference or 1.0
        step = 1 / (max(self.stiffness, value.norm() / length) or 1.0)
        units = Units(step, length, length / step)
        candidates = self._certificate.imbalance(iterate._replace(value=iterate.value or value), units), value, x
        if (direction := next((v for v in candidates if 0 < v.norm() < math.inf), None)) is None:
            return
        direction = direction / direction.norm()
        if F.derivative is not None:
            found = F.derivative(x)(direction).norm()
        else:
            # Across a jump any slope can be found, so the second probe is too long for a jump to pass as a solution.
            shares = {NEAR_PROBE, clamped(100 * self._run.tol, NEAR_PROBE, FARTHEST_PROBE)}
            if isinstance(iterate.multipliers, Support) and iterate.multipliers.averaged:
                shares = {FARTHEST_PROBE}
            found = min(self._secant(x, value, share * length * direction) for share in shares)
        if found < math.inf and (found > 0 or value.norm() > 0):
            self.stiffness = max(found, value.norm() / length)

    def _secant(self, x: Vector, value: Vector, move: Vector) -> float:
        C = self._problem.feasible_set
        probe = C.project(x - move) if C.offers("project") else self._probing_problem().feasible_set.project(x - move)
        if (distance := (probe - x).norm()) == 0:
            return 0.0
        slope = (value_if_defined(self._problem.operator, probe) - value).norm() / distance
        return slope if slope < math.inf else math.inf


class _TowardsMaximizer(WholeSpace):
    """Stands in for a projection where a set offers only `maximize`, so that probes stay inside it."""

    def __init__(self, C: ConvexSet, inside: Vector) -> None:
        super().__init__(C.space)
        self._set, self._inside = C, inside

    def project(self, x: Vector) -> Vector:
        return self._inside + 0.01 * (self._set.maximize(x - self._inside) - self._inside)
