"""The default oracle."""

from __future__ import annotations

import math
from dataclasses import dataclass

from hilbertvi.problems.relaxation import Relaxation
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.oracles.base import Oracle, Probe, Search, minty_cut
from hilbertvi.solvers.oracles.level import Level
from hilbertvi.solvers.steps import ForwardStep, RefinedProx, in_round_units, jumps_between
from hilbertvi.spaces.sets.cut import Cut
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_integer


@dataclass(frozen=True, kw_only=True, repr=False)
class CutPool(Oracle):
    """Projects the forward point x − αT(x) onto a pool of cuts, adding cuts until the Slater correction is small.

    α adapts to T. With n the normal of that projection, it also cuts with T(y) + n, which separates
    even where T(y) alone is all but balanced by the constraint. If T turns out to jump, `Level` takes over.

    A second trial point follows the solution of the problem for T + ε(· − x⁰), by one extragradient step
    an iteration, with ε falling as it keeps up. At that solution T(y) + n points at x⁰, so a single cut
    brings the iterate all the way there. On strongly monotone problems this makes the rate linear. If T
    states its modulus, ε is zero and the cut touches a ball that holds the solution. On a mesh its pool keeps its
    active cuts, so the count to a given error does not grow with the mesh.

    Parameters
    ----------
    rounds
        The most times that the pool grows in one projection.
    tracking
        Whether to use the second trial point.
    """

    rounds: int = 5
    tracking: bool = True

    def __post_init__(self) -> None:
        require_integer("rounds", self.rounds, 1)

    def why_unsupported(self, problem: VariationalInequality) -> None:
        return None

    def search(self, relaxation: Relaxation) -> Search:
        return _Search(relaxation, self.rounds, self.tracking)


class _Search:
    def __init__(self, relaxation: Relaxation, rounds: int, tracking: bool) -> None:
        self._relaxation, self._rounds, self.operator = relaxation, rounds, relaxation.operator
        self._forward, self._longest = ForwardStep(self, None, reach=10), 0.0
        self._successor: Search | None = None
        self._tracking = tracking

    def __call__(self, x: Vector, k: int) -> Probe:
        if self._successor is not None:
            return self._successor(x, k)
        if k == 0 and self._tracking:
            self._tracker = _Tracker(self._relaxation, x)
        problem, self._x = self._relaxation.problem, x
        value = self.operator(x)
        y, v, step = self._forward(x, value)
        support = self._relaxation.support(self._z, self._outer, step)
        cuts = [minty_cut(y, v + support.normal, support.slack(problem, y), v.norm())]
        if problem.nonsmooth is None:
            if support.normal.norm():
                cuts.append(minty_cut(y, v))
            if step < 0.02 * self._longest:
                if jumps_between(self.operator, y, self.prox(x - self._longest * value, self._longest)):
                    self._successor = Level().search(self._relaxation)
                self._longest = 0.0
            self._longest = max(self._longest, step)
        witness = Iterate(y, v, support)
        if self._tracking:
            cut, tracked = self._tracker.advance()
            cuts.append(cut)
            merit = lambda w: w.multipliers.bound(problem, w.x, w.value, in_round_units(step)) + (w.x - x).norm() / step
            witness = min(witness, tracked, key=merit)
        return Probe(y, v, cuts, witness)

    def prox(self, z: Vector, step: float) -> Vector:
        relaxation, phi = self._relaxation, self._relaxation.problem.nonsmooth

        def enough(outer: Vector) -> bool:
            y, move = relaxation.feasible(outer), (outer - self._x).norm()
            slack = (z - outer).inner(outer - y)
            if phi and y is not outer:
                slack += step * (phi.value(y) - phi.value(outer))
            return slack <= 0.1 * move**2 and (outer - y).norm() <= 0.1 * move

        self._z, self._outer = z, relaxation.refined_prox(z, step, self._rounds, enough)
        return relaxation.feasible(self._outer)


class _Tracker:
    def __init__(self, main: Relaxation, anchor: Vector) -> None:
        self._main, self._anchor, self._w = main, anchor, anchor
        self._relaxation = Relaxation(main.problem, 4 * main.memory, keeps_active=True)
        self._inner = RefinedProx(self._relaxation, rounds=5, accuracy=0.02)
        self._inner.operator = lambda w: main.operator(w) + self._epsilon * (w - anchor)
        self._forward, self._epsilon = ForwardStep(self._inner, None, reach=10), 0.0

    def advance(self) -> tuple[Cut, Iterate]:
        inner, problem, w = self._inner, self._main.problem, self._w
        inner.center = w
        outer, ahead, step = self._forward(w, inner.operator(w))
        support = inner.support(step)
        y = self._main.feasible(outer)
        v, slack = problem.operator(y), support.slack(problem, y)
        self._w = self._relaxation.prox(w - step * ahead, step)
        self._main.rounds += self._relaxation.take_rounds()

        # An error in the normal turns the cut about y, which moves the projection of the distant anchor.
        distance, relative = (y - self._anchor).norm(), self._epsilon * step
        error = (v + support.normal + self._epsilon * (y - self._anchor)).norm() * distance + slack
        if modulus := problem.operator.strong_monotonicity:
            return self._tangent_of_ball(y, v + support.normal, slack, modulus, v.norm()), Iterate(y, v, support)
        if not self._epsilon:
            self._epsilon = 0.1 / step
        elif error <= self._epsilon * distance**2 * relative:
            self._epsilon /= 4
        return minty_cut(y, v + support.normal, slack, v.norm()), Iterate(y, v, support)

    def _tangent_of_ball(self, y: Vector, v: Vector, slack: float, modulus: float, size: float) -> Cut:
        """With a modulus μ no ε is needed: ⟨v, x − y⟩ + μ‖x − y‖² ≤ slack holds the solution in a small ball."""
        plane = minty_cut(y, v, slack, size)
        centre = y - v / (2 * modulus)
        radius = math.sqrt((v.norm() / (2 * modulus)) ** 2 + max(plane.offset - v.inner(y), 0) / modulus)
        outward = self._anchor - centre
        return Cut(outward, outward.inner(centre) + radius * outward.norm()) if outward.norm() > radius else plane
