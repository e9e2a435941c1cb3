"""The residual for an inequality over `Solutions` or `FixedPoints`.

Such a set has no projection, and its cuts can be shallow far from it. A small x − T(x) says nothing about F either.
So a point is judged by its distance from the limit of the regularisation path.
"""

from __future__ import annotations

import math

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.anchored.two_levels import UNSETTLED, PathPoint, TwoLevels
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.newton.correction import Estimate
from hilbertvi.solvers.newton.linearized_map import Goal
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector
from hilbertvi.stopping.residuals.base import Residual, Scale
from hilbertvi.stopping.residuals.natural import NaturalResidual


class PathResidual(Residual):
    """That distance, over the step. A method that `follows_path` gives its `PathPoint`, and for others one is found."""

    name = "path"

    def __init__(self, problem: VariationalInequality, follows_path: bool) -> None:
        super().__init__(problem)
        self._follows_path = follows_path
        self._levels: TwoLevels | None = None
        self._limit: PathPoint | None = None
        self._count, self._renew_at, self._ending = 0, 0.0, ""

    def judged(self, iterate: Iterate, scale: Scale) -> Iterate:
        iterate = super().judged(iterate, scale)
        self._levels = self._levels or TwoLevels(self.problem, iterate.x)
        if self._follows_path:
            self._limit = iterate.multipliers
        elif self._count >= self._renew_at:
            self._renew(iterate.x)
        self._count += 1
        return iterate._replace(multipliers=self._limit)

    def size(self, iterate: Iterate, scale: Scale) -> float:
        assert self._levels is not None
        # The driver lets an error exceed tol ten times as far as a residual, where a method can do no better.
        distance = self._distance(iterate, 0.1)
        if distance == math.inf:  # too little is known of the path, and infinity would pass for an overflow of F
            distance = max(scale.length, scale.residual * scale.step) + scale.step * iterate.value.norm()
        return max(distance, self._levels.infeasibility(iterate.x)) / scale.step

    def make_plain(self, start: Iterate) -> float:
        return start.x.norm() + start.value.norm()

    def confirmed(self, iterate: Iterate, residual: float, tolerance: float, scale: Scale) -> float:
        return max(residual, self._distance(iterate))

    def error(self, iterate: Iterate, scale: Scale, goal: Goal, extra: Operator | None = None) -> Estimate:
        """The path can rest for a while if either level is ill-conditioned. Newton's corrections show that."""
        if (distance := self._distance(iterate)) > goal.enough:
            return Estimate(distance)
        assert self._levels is not None
        limit = iterate.multipliers

        def correction(problem: VariationalInequality, step: float, x: Vector) -> float:
            own_scale = Scale(step, scale.length, scale.length / step)
            return NaturalResidual(problem).error(Iterate(x, problem.operator(x)), own_scale, goal).distance

        outside = correction(self._levels.lower, self._levels.step, limit.x)
        on_path = correction(limit.regularized, limit.step, limit.solution)
        return Estimate(max(distance, outside, on_path, correction(*self._levels.magnified(limit), limit.solution)))

    def finds_zero(self, tolerance: float) -> bool:
        limit, zero = self._limit, self.problem.space.zero()
        return limit is not None and limit.x.norm() <= limit.error <= tolerance and zero in self.problem.feasible_set

    def complaint(self) -> str:
        return self._ending

    def multipliers(self, iterate: Iterate, scale: Scale) -> object:
        return None  # the lower level has no interior, so there need be none

    def _distance(self, iterate: Iterate, weight: float = 1.0) -> float:
        limit = iterate.multipliers
        return math.inf if limit is None else (iterate.x - limit.x).norm() + weight * limit.error

    def _renew(self, x: Vector) -> None:
        """Where there are several solutions, the limit depends on the start. So it is renewed while it changes."""
        before, path, best = self._limit, TwoLevels(self.problem, x).path(), None
        try:
            while best is None or best.error > 0.1 * self.problem.run.accuracy * (best.x.norm() or x.norm()):
                point = next(path)
                best = point if best is None or point.error <= best.error else best
        except StopIteration as end:
            self._ending = "" if end.value is UNSETTLED else end.value
        self._limit = None if self._ending else best
        has_moved = before and best and (best.x - before.x).norm() > best.error + before.error
        may_move = not (self._ending or self.problem.operator.strong_monotonicity) and (not self._count or has_moved)
        self._renew_at = max(2 * self._count, 8) if may_move else math.inf
