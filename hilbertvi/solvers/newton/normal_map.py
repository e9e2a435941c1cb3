"""Globalised semismooth Newton steps on Robinson's normal map.

A point is a pair (x, w), with x feasible and w normal to the set at x. It solves the problem when
G(x) + w = 0, and ‖G(x) + w‖ is the merit. For any τ > 0 the pair is x = P(z), w = (z − x)/τ, so a
step in z solves

    (τG′D + I − D) dz = −τ(G(x) + w),    D the derivative of P at z.

If G′ is ρ times the identity plus a compact operator, τ = 1/ρ makes this a compact perturbation of
the identity, and neither Newton's nor GMRES's count then depends on the mesh. ρ is estimated as the
least ‖G′v‖/‖v‖ that GMRES meets.

Three safeguards follow one another: full steps are trusted for a while even if the merit rises;
then the search returns to the best point and shortens the step; then G gains a proximal term
σ(x − anchor), which fades as steps succeed. For a monotone G that is the proximal point method.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from hilbertvi.problems.minimization import Minimization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import NotFiniteError
from hilbertvi.solvers.newton.linearized_map import SLOW_KRYLOV
from hilbertvi.solvers.steps import NON_FINITE_TRIALS, guarded, local_lipschitz
from hilbertvi.spaces.krylov import gmres
from hilbertvi.spaces.linalg.factorization import SingularMatrixError
from hilbertvi.spaces.operators.differences import INCREMENTS, DifferenceQuotient, best_increment
from hilbertvi.spaces.operators.inverse import direct_inverse
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.sets.splitting import Multipliers
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import clamped

TRUSTED_STEPS = 6
MAX_FAILURES = 10
STEEP = 1e3  # a rise of F by this factor over one step shows steep growth or a singularity
ILL_CONDITIONED = 30  # a spread of the slopes in one solve, which sees only a part of the spectrum
STEEP_SECANT = 10.0  # and so does a secant that is this much steeper than F′
MAX_FIRST_TRIALS = 80
WORST_EXCURSION = 1e6  # the rise of the merit up to which full steps are trusted
SHORTEST_STEP, LONGEST_STEP = 1e-15, 32.0
LOOSEST_FORCING, TIGHTEST_FORCING = 1e-2, 1e-5
# How the estimates of F′ may change in one step, and how far the least may lie below the largest.
FASTEST_RISE, FASTEST_FALL, WIDEST_SPREAD = 2.0, 100.0, 1e3


class Penalty(NamedTuple):
    """A term that is added to F: its value, its derivative, and the multipliers that it stands for."""

    value: Vector
    derivative: LinearOperator
    multipliers: Multipliers


@dataclass(frozen=True)
class Point:
    x: Vector
    normal: Vector
    tau: float
    projector: LinearOperator
    value: Vector
    penalty: Penalty | None

    def residual(self) -> Vector:
        return self.value + self.normal if self.penalty is None else self.value + self.normal + self.penalty.value


class _Direction(NamedTuple):
    x: Vector
    normal: Vector
    solved: bool


class NormalMapNewton:
    """Newton's method for G = F + penalty on the problem's set. `step()` advances `point`.

    `has_struggled` says that a full step has failed on an ill-conditioned problem.

    A `normal` at the start says that it is nearly a solution: it is then kept as it is, and the linear
    systems are solved accurately. `lipschitz` is the local estimate of ‖F′‖.
    """

    def __init__(
        self, problem: VariationalInequality, start: Vector, max_krylov: int, normal: Vector | None = None
    ) -> None:
        self._loosest = 1.0 if normal is None else 1e-6
        self._problem, self._max_krylov, self._identity = problem, max_krylov, Identity(problem.space)
        self._penalty: Callable[[Vector], Penalty] | None = None
        self._factorize, self._ill_conditioned, self._non_finite, self._krylov = False, False, 0, 0
        value = problem.operator(start)
        self._length = start.norm()
        self._least_slope = self.lipschitz = local_lipschitz(problem, start, value)
        self._sigma, self._anchor = 0.0, start
        self._increment, self._setbacks, self.has_struggled = INCREMENTS[0], 0, False
        self.point = self._first_point(start, value, -value if normal is None else normal)
        self._restart(self.point)

    def _first_point(self, start: Vector, value: Vector, push: Vector) -> Point:
        """A forward step. If that ends where F is steep, it is shortened until F is no larger than it was."""
        allowed = math.inf
        for _ in range(MAX_FIRST_TRIALS):
            point = self._at(start + push / self._least_slope, 1 / self._least_slope)
            size = point.value.norm()
            if allowed == math.inf and self._is_steep(start, value, point) and start in self._problem.feasible_set:
                allowed = value.norm()
            if size < allowed:
                break
            self._least_slope *= 2 if size < STEEP * allowed else 10
        return point

    def _is_steep(self, x: Vector, value: Vector, trial: Point) -> bool:
        """Whether F has grown on the way from x, and far faster than its derivative said."""
        if trial.value.norm() <= 2 * value.norm() or self._problem.operator.known_affine():
            return False
        return not (trial.value - value).norm() <= STEEP_SECANT * self.lipschitz * (trial.x - x).norm()

    def take_krylov_count(self) -> int:
        count, self._krylov = self._krylov, 0
        return count

    def set_penalty(self, penalty: Callable[[Vector], Penalty]) -> None:
        self._penalty = penalty
        self._restart(replace(self.point, penalty=penalty(self.point.x)))

    def step(self) -> bool:
        """False if no step helps, as at the limit of rounding."""
        for _ in range(MAX_FAILURES):
            if self._merit == 0 and self._sigma == 0:
                return False
            if self._try_step():
                self._relax()
                return True
            self._sigma = max(10 * self._sigma, self._least_slope, 1e-2 * self.lipschitz)
            best, self._anchor = self.best, self.best.x
            projector = self._problem.linearized_prox(best.x + self._tau() * best.normal, self._tau())[1]
            self._restart(replace(best, tau=self._tau(), projector=projector), patience=0)
        return False

    def _tau(self) -> float:
        return 1 / (self._least_slope + self._sigma)

    def _at(self, z: Vector, tau: float) -> Point:
        x, projector = self._problem.linearized_prox(z, tau)
        value = guarded(self._problem.operator, x)
        return Point(x, (z - x) / tau, tau, projector, value, self._penalty and self._penalty(x))

    def _residual(self, point: Point) -> Vector:
        return point.residual() + self._sigma * (point.x - self._anchor) if self._sigma else point.residual()

    def _restart(self, point: Point, patience: int = TRUSTED_STEPS) -> None:
        self._patience, self._forcing = patience, LOOSEST_FORCING
        self._accept(point, self._residual(point).norm())

    def _accept(self, point: Point, merit: float) -> None:
        self.point = self.best = point
        self._merit, self._excursion = merit, 0
        self._retreat: _Direction | None = None

    def _try_step(self) -> bool:
        direction = self._direction(self.point)
        if self._excursion == 0:
            self._retreat = direction
        if direction is not None:
            trial, merit = self._move(self.point, direction, 1.0)
            if merit <= 0.9 * self._merit:
                self._forcing = clamped((merit / (self._merit or 1.0)) ** 2, TIGHTEST_FORCING, LOOSEST_FORCING)
                self._patience = min(self._patience + 1, TRUSTED_STEPS)
                self._accept(*self._extended(direction, trial, merit))
                return True
            self._note_setback(direction.x)
            self.has_struggled |= self._ill_conditioned
            tolerable = merit < WORST_EXCURSION * self._merit and not self._is_steep(
                self.point.x, self.point.value, trial
            )
            if direction.solved and self._excursion < self._patience and tolerable:
                self.point, self._excursion, self._forcing = trial, self._excursion + 1, 1e-3
                return True
        else:
            self._note_setback(self.point.residual())
        self._patience = 0
        return self._retreat is not None and self._backtrack(self._retreat)

    def _extended(self, direction: _Direction, trial: Point, merit: float) -> tuple[Point, float]:
        """Where F grows steeply, a step removes only a part of the residual and leaves its direction. So go on."""
        before, length = self._residual(self.point), 1.0
        if merit < 0.2 * self._merit or self._residual(trial).inner(before) < 0.9 * merit * before.norm():
            return trial, merit
        self._note_setback(direction.x)
        while length < LONGEST_STEP:
            length *= 2
            further, lower = self._move(self.point, direction, length)
            if not (lower < merit and self._residual(further).inner(before) > 0):
                break
            trial, merit = further, lower
        return trial, merit

    def _backtrack(self, direction: _Direction) -> bool:
        """Three shorter steps, and more for as long as the merit shows that they end where F is steep."""
        lengths = [0.5, 0.25, 0.1]
        for length in lengths:
            trial, merit = self._move(self.best, direction, length)
            if merit <= (1 - length / 4) * self._merit:
                self._accept(trial, merit)
                return True
            if length == lengths[-1] and length > SHORTEST_STEP and self._is_steep(self.best.x, self.best.value, trial):
                lengths.append(length / 4)
        return False

    def _note_setback(self, direction: Vector) -> None:
        """Differences may be to blame, so their increment is chosen anew, though ever more rarely."""
        self._setbacks += 1
        F, point = self._problem.operator, self.point
        if F.derivative is None and math.log2(self._setbacks).is_integer():
            length = self._typical_length(point)
            self._increment = best_increment(lambda x: guarded(F, x), point.x, point.value, direction, length)

    def _typical_length(self, point: Point) -> float:
        return point.x.norm() or self._length or point.tau * self._residual(point).norm()

    def _relax(self) -> None:
        """Moves the anchor and weakens the proximal term once its subproblem is solved well enough."""
        point = self.point
        if self._sigma and point is self.best and self._merit <= 0.5 * self._sigma * (point.x - self._anchor).norm():
            self._sigma, self._anchor = self._sigma / 5, point.x
            self._accept(point, point.residual().norm())

    def _move(self, point: Point, direction: _Direction, length: float) -> tuple[Point, float]:
        tau = self._tau()
        z = point.x.space.linear_combination([tau, length, tau * length], [point.normal, *direction[:2]], point.x)
        trial = self._at(z, tau)
        if not math.isfinite(merit := self._residual(trial).norm()):
            self._non_finite += 1
            if self._non_finite > NON_FINITE_TRIALS:
                raise NotFiniteError
        return trial, merit

    def _direction(self, point: Point) -> _Direction | None:
        F, tau, D, sigma = self._problem.operator, point.tau, point.projector, self._sigma
        residual = self._residual(point)
        if F.derivative is None:
            length = self._typical_length(point)
            A: LinearOperator = DifferenceQuotient(
                lambda x: guarded(F, x), point.x, point.value, length, self._increment
            )
        else:
            A = F.derivative(point.x)
        of_penalty, slopes = point.penalty and point.penalty.derivative, []

        def jacobian(v: Vector) -> Vector:
            u = D(v)
            if (size := u.norm()) == 0:
                return v
            image = A(u)
            if size > 1e-6 * v.norm():
                slopes.append(image.norm() / size)
            return v.space.linear_combination(
                [tau * sigma - 1, tau], [u, image + of_penalty(u) if of_penalty else image], v
            )

        preconditioner = self._preconditioner(point, A)
        forcing = min(self._forcing, self._loosest)
        dz, relative, count = gmres(jacobian, -tau * residual, forcing, self._max_krylov, preconditioner)
        self._krylov += count
        if not math.isfinite(relative):
            raise NotFiniteError
        if (count > SLOW_KRYLOV or relative > 0.5) and not self._factorize and A.realization() is not None:
            self._factorize = True
            return self._direction(point)
        if slopes:
            self._update_estimates(point, slopes)
        dx = D(dz)
        direction = _Direction(dx, (dz - dx) / tau, relative < 0.1)
        # Along negative curvature Newton's method heads for a maximum or a saddle.
        uphill = (
            isinstance(self._problem, Minimization)
            and dx.inner(residual + direction.normal) > 0.1 * relative * dx.norm() * residual.norm()
        )
        return None if uphill or relative > 0.9 else direction

    def _update_estimates(self, point: Point, seen: list[float]) -> None:
        # ‖F‖/‖x‖ has the same units, and is all there is to go by where F is constant.
        self._length = max(self._length, point.x.norm())
        pull = point.value.norm() / self._length if self._length else 0.0
        self._ill_conditioned |= max(seen) > ILL_CONDITIONED * min(seen)
        fall = 10.0 if max(seen) > self.lipschitz / STEEP else STEEP
        self.lipschitz = max(*seen, self.lipschitz / fall, pull)
        least = clamped(min(seen), self._least_slope / max(fall, FASTEST_FALL), FASTEST_RISE * self._least_slope)
        self._least_slope = max(least, self.lipschitz / WIDEST_SPREAD)

    def _preconditioner(self, point: Point, A: LinearOperator) -> LinearOperator | None:
        """The Jacobian with what is known of it in sparse form, and 1/τ standing in for the rest."""
        known = [A + (self._sigma - 1 / point.tau) * self._identity] if self._factorize else []
        known += [point.penalty.derivative] if point.penalty else []
        if known:
            with contextlib.suppress(SingularMatrixError):
                return direct_inverse(self._identity + point.tau * sum(known[1:], known[0]) @ point.projector)
        return None
