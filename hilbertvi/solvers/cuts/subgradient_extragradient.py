"""Extragradient methods whose second projection is onto a half-space."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from hilbertvi.problems.relaxation import Relaxation
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import CutMethod, Iterate
from hilbertvi.solvers.steps import DecayingSteps, ForwardStep, RefinedProx, Steps, checked_steps
from hilbertvi.spaces.sets.cut_pool import CutPool
from hilbertvi.spaces.sets.with_cuts import cuts_of
from hilbertvi.spaces.space import Vector


class _HalfSpaceMethod(CutMethod):
    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        return "it cannot treat a nonsmooth term" if problem.nonsmooth else super().why_unsupported(problem)


@dataclass(frozen=True, repr=False)
class SubgradientExtragradient(_HalfSpaceMethod):
    """For a monotone F that is Lipschitz on the whole space. Converges weakly, to no solution in particular.

    With y = P(x − step F(x)), the next point is the projection of x − step F(y) onto the half-space
    that touches the set at y. It reports the points y. On a set that has only cuts, P is computed by
    cutting planes, to a thousandth of the step.

    Parameters
    ----------
    step
        Used as it is, and safe below 1/L. By default it adapts.

    References
    ----------
    Y. Censor, A. Gibali and S. Reich, Journal of Optimization Theory and Applications 148 (2011), 318-335.
    """

    step: Steps = None

    assumes = "F is monotone and Lipschitz, also outside the set"

    def __post_init__(self) -> None:
        object.__setattr__(self, "step", checked_steps(self.step))

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        relaxation = Relaxation(problem)
        inner = RefinedProx(relaxation, rounds=50, accuracy=1e-3)
        forward, x = ForwardStep(inner, self.step, reach=100), start
        while True:
            inner.center = x
            y, ahead, step = forward(x, problem.operator(x))
            support = inner.support(step)
            yield Iterate(y, ahead, support, relaxation.take_rounds())
            x = _onto_half_space(x - step * ahead, support.normal, y)


@dataclass(frozen=True, repr=False)
class RelaxedExtragradient(DecayingSteps, _HalfSpaceMethod):
    """`SubgradientExtragradient` with P onto the set's one deepest cut at x, and steps step·(k + 1)^(−decay).

    It is the baseline of Díaz Millán's experiments, which also use (0.02, 1.0). For a monotone,
    Lipschitz F it converges weakly at best, to no solution in particular, and slowly. Its iterates
    are infeasible.
    """

    step: float = 0.15
    decay: float = 0.25

    assumes = "F is monotone and Lipschitz, also outside the set"

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        x = start
        for k in itertools.count():
            value, step = problem.operator(x), self.step_at(k)
            yield Iterate(x, value)
            z = x - step * value
            cuts = cuts_of(problem.feasible_set).cuts_at(x, -float("inf"))
            y = CutPool(x.space, sorted(cuts, key=lambda cut: -cut.depth(x))[:1]).project(z)
            x = _onto_half_space(x - step * problem.operator(y), z - y, y)


def _onto_half_space(z: Vector, normal: Vector, point: Vector) -> Vector:
    excess = normal.inner(z - point)
    return z - excess / normal.inner(normal) * normal if excess > 0 else z
