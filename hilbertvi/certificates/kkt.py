"""The certificate for constraints Kx ∈ T."""

from __future__ import annotations

import math
from typing import Any

from hilbertvi.certificates.base import Certificate, Units
from hilbertvi.certificates.natural import Natural, nearest_and_normal
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate, Method
from hilbertvi.solvers.newton.correction import Aim
from hilbertvi.solvers.newton.lagrangian import Lagrangian
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.abilities.fused import natural_map
from hilbertvi.spaces.sets.splitting import Forces, Splitting
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import present

LEAST_IMAGE = 1e-2  # an image near zero is measured against this share of ‖K‖‖x‖


class KKT(Certificate):
    """The largest of stationarity, violation and slack, for constraints Kx ∈ T with multipliers λ.

    Violation and slack are measured together, as ‖Kx − P(Kx + tλ)‖ with tλ as long as Kx. Each is taken
    relative to the constraint's size at x, row by row if it has rows, and then multiplied by the scale.
    """

    name = "kkt"

    def __init__(self, problem: VariationalInequality, method: Method) -> None:
        super().__init__(problem, method)
        self._splitting = present(self._splitting_of(problem))
        self._relaxed = Natural(problem.replaced(feasible_set=self._splitting.simple), method)
        self._distances = [c.target.project(c.target.space.zero()).norm() for c in self._splitting.constraints]
        self._plain_force: float | None = None

    @staticmethod
    def _splitting_of(problem: VariationalInequality) -> Splitting | None:
        return problem.as_splitting()

    @classmethod
    def fits(cls, problem: VariationalInequality) -> bool:
        splitting = cls._splitting_of(problem)
        return splitting is not None and bool(splitting.constraints)

    def plain_scale(self, start: Iterate) -> float:
        self._plain_force = self._relaxed.plain_scale(start)
        return self._plain_force or max(self._distances)

    def residual(self, iterate: Iterate, units: Units) -> float:
        x, forces = iterate.x, self._forces(iterate)
        force = units.scale
        if self._plain_force is not None:
            force = max(self._plain_force, self._relaxed.residual(iterate, units))
        terms = [self._relaxed.residual(self._balanced(iterate), units) / (force or 1.0)]
        for constraint, multiplier, distance in zip(self._splitting.constraints, forces, self._distances, strict=True):
            image, pull = constraint.operator(x), multiplier.norm()
            floor = LEAST_IMAGE * constraint.estimate_norm([x, iterate.value]) * units.length
            size = max(image.norm(), distance, floor) or 1.0
            terms.append(
                natural_map(constraint.target, image, -(size / pull if pull else 0.0) * multiplier).norm() / size
            )
            terms.append(constraint.worst_violation(x, image, units.length))
        return (units.scale or 1.0) * max(terms) if math.isfinite(sum(terms)) else math.nan

    def confirm_plain(self, iterate: Iterate, residual: float, tolerance: float, units: Units) -> float:
        return self._relaxed.confirm_plain(self._balanced(iterate), residual, tolerance, units)

    def error(self, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None = None) -> float:
        near = iterate._replace(multipliers=self._forces(iterate))
        conditions = Lagrangian(self._relaxed.problem, self._splitting.constraints, near, units.step, units.length)
        return conditions.correction(aim, extra).distance

    def multipliers(self, iterate: Iterate, units: Units) -> Any:
        nearest, normal = nearest_and_normal(self._relaxed.problem, self._balanced(iterate), units.step)
        return self._splitting.report(nearest, normal, iter(self._forces(iterate)))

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


class RowsKKT(KKT):
    """The same, with all the linear constraints of a polyhedron as the rows of one."""

    @staticmethod
    def _splitting_of(problem: VariationalInequality) -> Splitting | None:
        return None if problem.polyhedral_model is None else problem.polyhedral_model.splitting
