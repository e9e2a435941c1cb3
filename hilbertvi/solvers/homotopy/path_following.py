"""The default method for problems that are not monotone."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.homotopy.costs import Costs, SmoothedCosts, Work
from hilbertvi.solvers.homotopy.curve import Curve
from hilbertvi.solvers.method import ByMaximizers, Constraints, Final, Iterate, Method, Unbounded
from hilbertvi.solvers.newton.semismooth import Newton
from hilbertvi.solvers.steps import in_round_units, local_lipschitz
from hilbertvi.spaces.operators.differences import value_if_defined
from hilbertvi.spaces.sets.abilities import chart_of, chart_size_for
from hilbertvi.spaces.sets.chart import Chart
from hilbertvi.spaces.sets.convex_hull import ConvexHull
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, present, require_integer, require_positive

MAX_WEIGHTS = 8000  # a few dense matrices of half a GiB each
ATTEMPTS = 6
MAX_HULL_POINTS = 200
LOST = Final("the path was lost. If F is not smooth, give PathFollowing its smoothing=; or try another start")


class OnCharts(Method):
    stays_feasible = True

    def constraints(self, problem: VariationalInequality) -> Constraints:
        return None if problem.has_prox() else ByMaximizers()

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        if problem.nonsmooth is not None:
            return "it cannot treat a nonsmooth term"
        if (chart := chart_of(problem.feasible_set, 1.0)) is None:
            return (
                "it treats a Simplex, a ConvexHull, a Box, a ProductSet of those, and compact sets that "
                f"offer maximize, which {problem.feasible_set!r} is not"
            )
        if (n := len(chart.center)) > MAX_WEIGHTS:
            return (
                f"its dense Jacobian for {n:,} weights would take {n * n / 2**27:,.1f} GiB; the limit is {MAX_WEIGHTS}"
            )
        return None

    def default_start(self, problem: VariationalInequality) -> Vector | None:
        C = problem.feasible_set
        if chart_of(C, 1.0) is not None:
            chart = present(chart_of(C, _unit_of_length(problem)))
            return chart.point(chart.center)
        return None if C.offers("project") else C.maximize(problem.space.zero())


def _unit_of_length(problem: VariationalInequality) -> float:
    """Roughly how far from its corner a set must be cut off. One, unless F shows that x has other units."""
    C = problem.feasible_set
    if not np.any(present(chart_of(C, 1.0)).artificial):
        return 1.0
    corner = C.project(problem.space.zero())
    defined = problem.replaced(operator=lambda x: value_if_defined(problem.operator, x))
    value = defined.operator(corner)
    step = 1 / local_lipschitz(defined, corner, value)
    # Where F is constant, the slope that is found is its rounding, which a move in the last digits shows as well.
    there = C.project(corner - step * value)
    rounding = (defined.operator((1 + 1e-13) * there) - defined.operator(there)).norm()
    return 1.0 if rounding > 1e-6 * value.norm() else in_round_units(step * value.norm())


def inside(chart: Chart, x: Vector) -> Array:
    """The weights of x, moved off the boundary if they are near it."""
    p = chart.normalized(chart.locate(x).clip(0))
    return p if (p >= 0.01 * chart.center).all() else 0.9 * p + 0.1 * chart.center


@dataclass(frozen=True, kw_only=True, repr=False)
class PathFollowing(OnCharts):
    """For a smooth F that need not be monotone. It finds one solution, and never evaluates F outside the set.

    It follows the solutions of a barrier problem from the start, through any folds, until Newton's method
    on the support can finish. If the path is lost it jumps along the fibre, and then starts afresh with
    shorter steps. An unbounded box is truncated, ever more widely until the solution is inside. A set
    that offers only `maximize` is replaced by the hull of more and more of its points.

    An iteration takes a few dense Jacobians, which are the inner iterations and ``details["jacobians"]``.
    Without a derivative, each costs one evaluation of F for each unknown.

    Parameters
    ----------
    smoothing
        For an F that is only continuous: the ε of its mean over Dirichlet(σ/ε + 1). It shrinks once the
        smoothed problem is solved. The residual is always that of F itself.
    samples
        The evaluations of F in one such mean.
    longest_step
        Along the path. Shorter steps cost more, and trace it more finely.

    References
    ----------
    H. Sun, A path-following framework on fiber bundle for variational inequalities, arXiv:2606.00778.
    """

    smoothing: float | None = None
    samples: int = 128
    longest_step: float = 4.0

    assumes = "F is smooth on the set; there may be other solutions"

    def __post_init__(self) -> None:
        require_positive("longest_step", self.longest_step)
        require_integer("samples", self.samples, 2)
        if self.smoothing is not None:
            require_positive("smoothing", self.smoothing)

    def is_good_default(self, problem: VariationalInequality) -> bool:
        return problem.operator.monotone is False

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        C = problem.feasible_set
        by_hull = chart_of(C, 1.0) is None and C.offers("maximize") and problem.nonsmooth is None
        return None if by_hull else super().why_unsupported(problem)

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        C, work = problem.feasible_set, Work()
        if chart_of(C, 1.0) is None:
            return (yield from self._by_hulls(problem, start, work))
        for size in 10.0 ** np.arange(12) * max(chart_size_for(C, start), _unit_of_length(problem)):
            chart = present(chart_of(C, size))
            if (end := (yield from self._solve(problem.operator, chart, start, work))) is None:
                return LOST
            if not (end[chart.artificial] > 1 - 1e-9).any():
                return "Newton's method has reached the level of rounding"
        return Unbounded("every truncation of the set has its solution on the artificial bound; bound the set")

    def _solve(self, F: Any, chart: Chart, start: Vector, work: Work) -> Generator[Iterate, None, Array | None]:
        w, rng = inside(chart, start), np.random.default_rng(0)
        costs = SmoothedCosts(F, chart, work, self.smoothing, self.samples) if self.smoothing else Costs(F, chart, work)
        end = None
        for attempt in range(ATTEMPTS):
            curve = Curve(costs, w, (1 + attempt) * 4 / self.longest_step)
            yield from map(costs.iterate, curve.follow())
            while curve.end is not None:
                end, curve.end = curve.end, None
                if not isinstance(costs, SmoothedCosts) or costs.epsilon < 1e-15:
                    return end
                costs.epsilon /= 4
                yield from map(costs.iterate, curve.refine(end))
            w = chart.normalized(chart.center * rng.uniform(0.2, 1.8, len(w))) if end is None else 0.99 * end + 0.01 * w
        return end

    def _by_hulls(self, problem: VariationalInequality, x: Vector, work: Work) -> Generator[Iterate, None, str]:
        C, F, points, due = problem.feasible_set, problem.operator, [x], 2
        while len(points) < MAX_HULL_POINTS:
            points.append(C.maximize(-F(x)))
            chart = ConvexHull(points).as_chart(1.0)
            run, jacobians = self._solve(F, chart, x, work), 0
            try:
                while True:
                    jacobians += next(run).inner_iterations
            except StopIteration as stop:
                if stop.value is None:
                    return LOST
                yield Iterate(x := chart.point(stop.value), inner_iterations=jacobians, details=work.details())
            if len(points) >= due and C.offers("project"):
                due = math.ceil(1.5 * len(points))
                # Flat faces close in on a curved set slowly, so try to finish on the set itself.
                within = VariationalInequality(lambda y: F(C.project(y)), C)
                yield from (it._replace(value=None) for it in itertools.islice(Newton().iterate(within, x), 8))
        return f"the hull has reached {MAX_HULL_POINTS} points"
