"""The residual for constraints Kx ∈ T."""

from __future__ import annotations

import math
from typing import Any

from hilbertvi.certificates.base import Certificate
from hilbertvi.certificates.natural import Natural
from hilbertvi.solvers.method import Iterate
from hilbertvi.spaces.sets.splitting import Forces, Splitting
from hilbertvi.spaces.space import Vector


class KKT(Certificate):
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
        nearest = self._relaxed._problem.prox(z, 1.0)
        return self._splitting.report(nearest, z - nearest, iter(self._forces(iterate)))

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
