"""The projected gradient method."""

from collections.abc import Generator
from dataclasses import dataclass

from hilbertvi.problems.minimization import Minimization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.steps import ForwardStep, SteppedMethod, lipschitz_slope
from hilbertvi.spaces.space import Vector


@dataclass(frozen=True, repr=False)
class ProjectedGradient(SteppedMethod):
    """x_next = P(x − step F(x)), for a Lipschitz F that is a gradient or strongly monotone.

    Converges weakly for a convex objective, and linearly in norm if F is strongly monotone. It does
    not converge for every monotone F: a rotation defeats it. An iteration evaluates F once and projects once.

    Parameters
    ----------
    step
        Used as it is. Safe below 2/L for a convex gradient, and below 2μ/L² for a μ-strongly
        monotone F. By default it adapts.
    """

    assumes = "F is Lipschitz, and is a gradient or strongly monotone"

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        slope = lipschitz_slope if isinstance(problem, Minimization) else _cocoercive_slope
        forward, x, value = ForwardStep(problem, self.step, 0.8, slope), start, problem.operator(start)
        while True:
            x, value, _ = forward(x, value)
            yield Iterate(x, value)


def _cocoercive_slope(move: Vector, change: Vector) -> float:
    """Below 1/slope, a step is no longer than the one before it.

    Where F falls along the move, no step does that, and a shorter one would not help.
    """
    alignment = change.inner(move)
    return change.inner(change) / (2 * alignment) if alignment > 0 else lipschitz_slope(move, change)
