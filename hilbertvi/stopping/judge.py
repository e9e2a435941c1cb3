"""Decides whether a run has converged.

With tol > 0, the residual only says when to look more closely. The verdict rests on an estimate of the distance
to the solutions, relative to the size of x. A residual of at most `atol` passes as it is.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from hilbertvi.certificates.base import Certificate, Units
from hilbertvi.solvers.method import Iterate, Method
from hilbertvi.solvers.newton.correction import Aim
from hilbertvi.solvers.run import Run
from hilbertvi.spaces.validation import clamped
from hilbertvi.stopping.gauge import Gauge

LEEWAY = 300  # times tol: the estimate that passes once it no longer falls. It leaves a factor of 3 for its own error.
NOISE_LEEWAY = 10  # and the one that passes at once if the residual is rounding
RESIDUAL_LEEWAY = 30  # the same for the residual, which also speaks for each constraint by itself
ROUNDING, NOISY = 1e-14, 1e-12  # a relative error that is surely rounding, and a relative residual that may be
DATA_ROUNDING = 1e-12  # by how much, relatively, the data of a singular problem may miss having a solution
ANCHOR_ROUNDING = 1e-6  # how closely the projection of a distant anchor onto cuts can be trusted
NEGLIGIBLE_FORCE, DRIFT = 1e-6, 1e6  # relative to F and to x at the start
GOOD_PROGRESS = 3  # the fall of the estimate between two looks for which it is worth going on


@dataclass(slots=True)
class Finding:
    """A judged point. `residual` also covers its distance from the method's own iterate; `own_residual` does not."""

    iterate: Iterate
    residual: float
    own_residual: float
    units: Units
    tolerance: float
    estimate: float | None = None
    is_rough: bool = False  # whether the estimate was left unfinished, once it was too large to pass

    @property
    def at_rounding(self) -> bool:
        return self.residual <= NOISY * self.units.scale


class Judge:
    """`consider` takes each iterate in turn. `best` is the point to return."""

    def __init__(self, run: Run, method: Method, certificate: Certificate, start: Iterate) -> None:
        self._run, self._method, self._certificate, self._start = run, method, certificate, start
        self.leeway = clamped(math.sqrt(run.tol), run.tol, LEEWAY * run.tol)
        self.gauge = Gauge(run, certificate, start, max(self.leeway, 1e-2) if run.atol or not run.tol else self.leeway)
        self._plain_scale = certificate.plain_scale(start) if run.atol or not run.tol else None
        self._plain_units = Units(1.0, math.nan, self._plain_scale or 0.0)
        if self._plain_scale:
            run.accuracy = run.tol + run.atol / self._plain_scale
        if run.tol:
            self.gauge.begin(None if certificate.needs_values else certificate.residual(start, Units(1, 0, 0)))
        self._count, self._measure_at, self._looks = 0, 1, 0
        self._look_below, self._look_at, self._last_estimate = math.inf, 0, math.inf
        self._noisy_estimates: deque[float] = deque(maxlen=2)  # at the level of rounding, one can be small by chance
        self.best: Finding
        self.latest: Finding

    def consider(self, iterate: Iterate) -> bool:
        """Whether the run has converged with this iterate."""
        k, self._count, run = self._count, self._count + 1, self._run
        if run.tol:
            self.gauge.follow(iterate.x)
        units = self._units(iterate.witness or iterate)
        judged = self._certificate.judged(iterate, units)
        found = self._weighed(iterate, judged, units if judged is iterate else self._units(judged))
        if run.tol and k >= self._measure_at and not found.own_residual < 0.9 * self.latest.own_residual:
            self._measure_at = 2 * k  # the residual may be rounding, which only a fresh scale can show
            self.gauge.measure(judged)
            found = self._weighed(iterate, judged, self._units(judged))
            if self.best.estimate is None:  # so that the two compare
                self.best.own_residual = self._certificate.residual(self.best.iterate, self._units(self.best.iterate))
        if k == 0 and self._method.selects_solution:
            found.residual = max(found.residual, math.nextafter(found.tolerance, math.inf), found.units.scale)
            found.own_residual, passed = found.residual, False
        elif run.is_fixed:
            passed = False
        else:
            passed = self._passes_plainly(found) or (run.tol > 0 and self._passes_by_estimate(found, k))
        self.latest = found
        if k == 0 or passed or _is_better(found, self.best):
            self.best = found
        return passed

    def conclude(self, cut_short: bool) -> bool:
        """Whether a run that has ended otherwise is close enough after all. It also estimates the error."""
        if not self._run.tol or (self._method.selects_solution and self._count == 1):
            return False
        near = self.latest.residual <= LEEWAY * self.latest.tolerance
        for found in [self.best, *([self.latest] if near and self.latest is not self.best else [])]:
            if (found.estimate is None or found.is_rough) and math.isfinite(found.residual):
                self.gauge.measure(found.iterate)
                self._estimate(found, self.leeway)
            if _is_better(found, self.best):
                self.best = found
        best, slack = self.best, 1 if cut_short else RESIDUAL_LEEWAY
        if best.estimate is None or best.is_rough or not best.residual <= slack * best.tolerance:
            return False
        if best.at_rounding and best.estimate > NOISE_LEEWAY * self._run.tol * best.units.length:
            best.estimate = max([best.estimate, *self._noisy_estimates])
        return best.estimate <= self.leeway * self.gauge.units(best.iterate).length

    def _units(self, iterate: Iterate) -> Units:
        if self._plain_scale is None:
            return self.gauge.units(iterate)
        if not self._certificate.needs_length:
            return self._plain_units
        return Units(1.0, max(iterate.x.norm(), 1e-2 * self._start.x.norm() * (self._count > 1)), self._plain_scale)

    def _weighed(self, iterate: Iterate, judged: Iterate, units: Units) -> Finding:
        own = self._certificate.residual(judged, units)
        residual = own
        if judged.x is not iterate.x:  # a witness can be a solution while the iterate is on its way to another
            length = max(iterate.x.norm(), judged.x.norm(), 1e-2 * self._start.x.norm() if self._plain_scale else 0)
            if self.gauge.is_at_zero(judged):
                length = max(length, self.gauge.reference)
            residual = max(own, ((iterate.x - judged.x).norm() / (length or 1.0) - ANCHOR_ROUNDING) * units.scale)
        return Finding(judged, residual, own, units, self._run.atol + self._run.tol * units.scale)

    def _passes_plainly(self, found: Finding) -> bool:
        run = self._run
        if self._plain_scale is None or not found.residual <= run.atol:
            return False
        confirmed = self._certificate.confirm_plain(found.iterate, found.residual, run.atol, found.units)
        found.residual = found.own_residual = confirmed
        if confirmed <= run.atol and run.tol:
            self.gauge.measure(found.iterate)
            self._estimate(found, run.tol)
        return confirmed <= run.atol

    def _passes_by_estimate(self, found: Finding, k: int) -> bool:
        # A start that is merely close is improved on, or warm-started time steps would freeze.
        improves = k == 0 and self._method.improves_start
        tol = min(self._run.tol, ROUNDING) if improves else self._run.tol
        if not found.residual <= (tol * found.units.scale if improves else found.tolerance):
            return False
        newly_at_rounding = found.at_rounding and not self._noisy_estimates
        if found.residual > self._look_below and k < self._look_at and not newly_at_rounding:
            return False
        F = self._run.problem.operator
        if self._certificate.needs_values and not F.strong_monotonicity and found.own_residual > 0:
            self.gauge.measure(found.iterate)
            found.units = found.units if self._plain_scale else self.gauge.units(found.iterate)
            found.tolerance = max(found.residual, self._run.atol + self._run.tol * found.units.scale)
        if found.at_rounding and not improves:  # going on could gain little
            tol = min(NOISE_LEEWAY * tol, self.leeway)
        may_settle = 0 < self._look_at <= k
        estimate, length = self._estimate(found, self.leeway if may_settle else tol)
        if estimate <= tol * length:
            return True
        stuck = may_settle and estimate > self._last_estimate / GOOD_PROGRESS
        if stuck and max([estimate, *self._noisy_estimates]) <= self.leeway * length:
            return True
        self._put_off(found, k, tol * length / estimate)
        return False

    def _put_off(self, found: Finding, k: int, needed_fall: float) -> None:
        """The next look comes when the residual has fallen as far as the error must, or after as long again."""
        self._looks, self._last_estimate = self._looks + 1, found.estimate or 0.0
        self._look_below = found.residual * min(0.5, max(0.8 * needed_fall, 1e-3))
        if found.at_rounding:
            self._noisy_estimates.append(self._last_estimate)
        self._look_at = k + (min(2 ** (self._looks - 1), max(k, 1)) if found.at_rounding else max(k, 1))

    def _estimate(self, found: Finding, enough: float) -> tuple[float, float]:
        """The estimate, which is also noted in the finding, and the length that it is relative to."""
        iterate, gauge = found.iterate, self.gauge
        units = gauge.units(iterate)
        length = units.length
        if gauge.is_at_zero(iterate) and self._run.problem.family_name != "split":
            found.estimate = iterate.x.norm()
            return found.estimate, length
        size = length or gauge.reference or 1.0
        # Points that drift off on a problem with no solution raise the rounding, until it could hide the residual.
        negligible = NEGLIGIBLE_FORCE * gauge.first_force * units.step or math.inf
        most_noise = negligible if size > DRIFT * gauge.reference else math.inf
        # Near a zero of high order, an estimate is no better than the increment of its differences.
        increment = clamped(100 * self._run.tol, 1e-8, 1e-6)
        aim = Aim(
            self._run.tol * size,
            enough * size,
            min(DATA_ROUNDING * size, negligible),
            increment=increment,
            most_noise=most_noise,
        )
        estimate = self._certificate.error(iterate, units._replace(length=size), aim)
        found.estimate = estimate if estimate >= 0 else math.inf
        found.is_rough = aim.enough < found.estimate <= self.leeway * size
        return found.estimate, length


def _is_better(new: Finding, old: Finding) -> bool:
    """By the estimates where both are known, and else by the residuals."""
    if new.estimate is not None and old.estimate is not None and min(new.estimate, old.estimate) < math.inf:
        return new.estimate < old.estimate
    return new.own_residual < old.own_residual
