"""An inequality over `Solutions` or `FixedPoints`, and its regularisation path.

The lower level is one monotone problem, 0 ∈ G(x) + B(x). For ε > 0 the path solves 0 ∈ εF(x) + G(x) + B(x).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

from hilbertvi.problems.equilibrium import SplitProblem
from hilbertvi.problems.maximization import ConvexMaximization
from hilbertvi.problems.solution_sets import FixedPoints, Solutions
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Final, Unbounded
from hilbertvi.solvers.newton.semismooth import Newton
from hilbertvi.solvers.steps import local_lipschitz
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.abilities import linearized_projection
from hilbertvi.spaces.sets.base import ConvexSet, parts_of
from hilbertvi.spaces.sets.intersection import members_of
from hilbertvi.spaces.sets.whole_space import WholeSpace
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS

FACTOR = 0.1  # by which ε falls
LEVELS = 14  # below the last ε, rounding in G hides εF
MAX_ORDER = 3  # of the extrapolation
MAX_NEWTON_STEPS, IDLE_STEPS = 300, 3
ROUNDING = 8 * EPS
NOISE = 1e-12  # of the size of x: a residual that the rounding of some thousand operations may explain

UNSETTLED = Final(
    "the regularised problems can be solved no more closely, and their solutions have not settled to the tolerance. "
    "The lower level may be ill-posed or noisy, or have no solution. Loosen tol, or give the derivatives"
)


class PathPoint(NamedTuple):
    """The limit as it is extrapolated from the path so far, with an estimate of its `error`.

    The last point of the path itself is `solution`, which solves the `regularized` problem, for which `step` is apt.
    """

    x: Vector
    error: float
    epsilon: float
    newton_steps: int
    regularized: VariationalInequality
    step: float
    solution: Vector


def has_two_levels(problem: VariationalInequality) -> bool:
    return any(isinstance(C, Solutions) for C in parts_of(problem.feasible_set))


def why_no_path(problem: VariationalInequality) -> str | None:
    """Why a problem with two levels cannot be regularised, and the remedy."""
    if isinstance(problem, SplitProblem | ConvexMaximization):
        return f"a {type(problem).__name__} cannot be stated over Solutions or FixedPoints"
    members = members_of(problem.feasible_set)
    for C in members:
        if not (isinstance(C, Solutions) or C.offers("project")):
            return (
                f"Solutions and FixedPoints can be intersected only with each other and with sets that have a "
                f"projection, which {C!r} has not. On a product, give one T for the whole space"
            )
    general = [C.problem for C in members if isinstance(C, Solutions) and not isinstance(C, FixedPoints)]
    if len(general) > 1:
        return (
            "only one set of an intersection can be Solutions. Give the others as FixedPoints of x ↦ P(x − step·G(x))"
        )
    term = problem.nonsmooth
    if term is not None and any(lower.nonsmooth or not term.fits(lower.feasible_set) for lower in general):
        return (
            "the nonsmooth term has no known prox together with that of the lower level. Give the lower level as "
            "FixedPoints of its forward-backward step"
        )
    return None


class TwoLevels:
    """The `lower` problem, whose operator has a slope of about 1/`step`, and the path from a start.

    An intersection adds I − T for each further member. Those terms are cocoercive, so if the members have a common
    point, the sum has no other solutions.
    """

    def __init__(self, problem: VariationalInequality, start: Vector) -> None:
        self._upper, self._identity, space = problem, Identity(problem.space), problem.space
        members = members_of(problem.feasible_set)
        maps = [C for C in members if isinstance(C, FixedPoints)]
        general = [C for C in members if isinstance(C, Solutions) and not isinstance(C, FixedPoints)]
        plain = [C for C in members if not isinstance(C, Solutions | WholeSpace)]
        self._checked = [*general, *maps]
        self._defects = [C.problem.operator for C in maps]
        if general:
            first = general[0].problem
        else:
            is_kept = plain and (problem.nonsmooth is None or problem.nonsmooth.fits(plain[0]))
            first = VariationalInequality(maps.pop().problem.operator, plain.pop(0) if is_kept else space)
        outside = [self._identity - _projector(C) for C in plain]
        added, self._defects = [C.problem.operator for C in maps] + outside, self._defects + outside

        self._start = x = first.feasible_set.project(start)
        first.check_start(x)
        value = problem.operator(x)
        self._upper_slope = local_lipschitz(VariationalInequality(problem.operator, space), x, value)
        # G may vanish at the start, and then shows its size only where F leads.
        ahead = first.feasible_set.project(x - value / self._upper_slope)
        self._reach = max(x.norm(), ahead.norm())
        self.step = 1.0
        if general:
            probes = [(y, first.operator(y)) for y in (x, ahead)]
            free = VariationalInequality(first.operator, first.feasible_set)
            self.step = 1 / local_lipschitz(free, *max(probes, key=lambda probe: probe[1].norm()))
        G = sum((defect / self.step for defect in added), first.operator)
        self.lower = VariationalInequality(G, first.feasible_set, nonsmooth=first.nonsmooth)
        self._seen = x, [space.as_vector(f"the residual of {C!r}", C.problem.operator(x)) for C in self._checked]

    def infeasibility(self, x: Vector) -> float:
        """The largest natural residual of the lower level and of the members, in the units of x."""
        return max([self._lower_residual(x), *(defect(x).norm() for defect in self._defects)])

    def path(self) -> Generator[PathPoint, None, str]:
        """It ends with the reason why it can go no further."""
        x, limit, sizes = self._start, _Extrapolation(), []
        for level in range(LEVELS):
            epsilon, center, residual, steps = FACTOR**level, x, math.inf, 0
            regularized, step = self._regularized(epsilon)
            # A proximal term of higher order makes the problem well posed if F is only monotone.
            proximal = regularized.replaced(operator=regularized.operator + epsilon**3 / step * (self._identity - x))
            for y, own_residual in self._newton(proximal, step, limit.predicted() or x):
                if complaint := self._broken_assumption(y):
                    return Final(complaint)
                if own_residual <= residual:
                    x, residual = y, own_residual
                steps += 1
            best, change, tail = limit.after(x)
            unsolved = (residual + EPS * x.norm() + epsilon**3 * (x - center).norm()) / (epsilon * self._flatness(x))
            best = self.lower.feasible_set.project(best)
            yield PathPoint(best, tail + unsolved, epsilon, steps, regularized, step, x)
            sizes.append(x.norm())
            if self._separates_sets(x) or self._separates_sets(best):
                return Final("the feasible set is empty, unless its sets meet at a very small angle. Relax one of them")
            # The next ε would lose more to rounding than is left to gain, unless the path only rests outside the set.
            is_resting = self._lower_residual(best) > change / FACTOR + NOISE * x.norm()
            is_exhausted = change < unsolved / FACTOR and not is_resting
            if is_exhausted or not NOISE * x.norm() <= max(next(filter(None, sizes), 0.0), self._reach):
                break
        is_solved = residual <= math.sqrt(EPS) * x.norm()
        if is_solved and len(sizes) > 3 and all(a < 0.99 * b for a, b in itertools.pairwise(sizes[-4:])):
            return Unbounded(
                f"the regularised solutions keep growing, to a norm of {sizes[-1]:.0e}. So the feasible set seems "
                "to be empty (T has no fixed point, or the lower level no solution), or F leads to infinity within it"
            )
        return UNSETTLED

    def magnified(self, point: PathPoint) -> tuple[VariationalInequality, float]:
        """The problem for ε = 1 and its step, shifted to have the point's multipliers and 1/ε times its residual.

        For a small ε, what is left of F where it is flat passes for rounding. Here it has its own size.
        """
        (first, step), x = self._regularized(1.0), point.solution
        value = point.regularized.operator(x)
        move = point.regularized.natural_map(x, value, point.step)
        wanted = value + (1 / (point.epsilon * step) - 1 / point.step) * move
        return first.replaced(operator=first.operator + (wanted - first.operator(x))), step

    def _lower_residual(self, x: Vector) -> float:
        return self.lower.natural_residual(x, self.lower.operator(x), self.step)

    def _separates_sets(self, x: Vector) -> bool:
        """Whether x solves the sum of the members' problems, and clearly not each of them."""
        return len(self._defects) > 0 and self._lower_residual(x) + NOISE * x.norm() < 1e-4 * self.infeasibility(x)

    def _flatness(self, x: Vector) -> float:
        """How much of its first slope F has left at x. A constant F counts for ever less as x grows."""
        value = self._upper.operator(x)
        if not value.norm():
            return 1.0
        slope = local_lipschitz(VariationalInequality(self._upper.operator, x.space), x, value)
        return min(1.0, slope / self._upper_slope)

    def _regularized(self, epsilon: float) -> tuple[VariationalInequality, float]:
        """The problem for this ε, and the step that suits it."""
        upper, lower = self._upper, self.lower
        weight = epsilon / (self.step * self._upper_slope)
        G = lower.operator + weight * upper.operator
        if upper.nonsmooth is None:
            return VariationalInequality(G, lower.feasible_set, nonsmooth=lower.nonsmooth), self.step
        return VariationalInequality(G / weight, lower.feasible_set, nonsmooth=upper.nonsmooth), self.step * weight

    def _newton(self, problem: VariationalInequality, step: float, guess: Vector) -> Iterator[tuple[Vector, float]]:
        """Newton's points with their residuals, down to rounding, since an error is 1/ε times its residual."""
        least, idle = math.inf, 0
        for x, value, *_ in itertools.islice(Newton().iterate(problem, guess), MAX_NEWTON_STEPS):
            value = value or problem.operator(x)
            residual, size = problem.natural_residual(x, value, step), x.norm() + step * value.norm()
            yield x, residual
            least, idle = (residual, 0) if residual < least / 2 else (least, idle + 1)
            # Below the increment of its differences, Newton's method may be unable to tell the sides of a kink.
            if residual <= ROUNDING * size or (idle >= IDLE_STEPS and least <= math.sqrt(EPS) * max(size, self._reach)):
                return

    def _broken_assumption(self, x: Vector) -> str:
        """Compares x with the point before."""
        y, before = self._seen
        self._seen = x, [C.problem.operator(x) for C in self._checked]
        found = (C.broken_assumption(x, y, *at) for C, *at in zip(self._checked, self._seen[1], before, strict=True))
        return next(filter(None, found), "")


class _Extrapolation:
    """Richardson's table for ε → 0. The path is only piecewise smooth, so the order is that which settles fastest."""

    def __init__(self) -> None:
        self._rows: list[list[Vector]] = []

    def after(self, x: Vector) -> tuple[Vector, float, float]:
        """The best limit once x is known, its last change, and the rest of the geometric series of its changes."""
        row = [x]
        for order, above in enumerate(self._rows[-1][:MAX_ORDER] if self._rows else (), 1):
            row.append(row[-1] + (row[-1] - above) / (FACTOR**-order - 1))
        is_early = len(self._rows) < 3  # then the proximal term can still hold the path in place
        self._rows = [*self._rows[-2:], row]
        if is_early:
            return x, math.inf, math.inf
        limits = []
        for order, (first, second, third) in enumerate(zip(*self._rows, strict=False), 1):
            before, last = (second - first).norm(), (third - second).norm()
            last = max(last, FACTOR**order * before)  # a smaller change than the order allows may be chance
            ratio = max(last / before, FACTOR) if last < 0.99 * before else 0.99  # a kink spoils any higher order
            limits.append((third, last, last * ratio / (1 - ratio)))
        return min(limits, key=lambda limit: limit[2])

    def predicted(self) -> Vector | None:
        """The next point on the line through the last two."""
        if len(self._rows) < 2:
            return None
        before, last = self._rows[-2][0], self._rows[-1][0]
        return last + FACTOR * (last - before)


def _projector(C: ConvexSet) -> Operator:
    return Operator(C.space, C.project, derivative=lambda x: linearized_projection(C, x)[1])
