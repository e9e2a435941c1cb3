"""The accelerated proximal gradient method."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from hilbertvi.problems.minimization import Minimization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.steps import ForwardStep, SteppedMethod
from hilbertvi.spaces.space import Vector


@dataclass(frozen=True, repr=False)
class GradientMethod(SteppedMethod):
    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        return super().why_unsupported(problem) if isinstance(problem, Minimization) else "it needs a Minimization"


@dataclass(frozen=True, repr=False)
class AcceleratedGradient(GradientMethod):
    """For a convex objective with an L-Lipschitz gradient. Converges linearly if it is strongly convex.

    With P the prox in the inner product of the space::

        y = x + β(x − x_before),    x_next = P(y − step ∇f(y))

    The momentum β starts again from zero whenever it points uphill. An iteration evaluates the
    gradient twice, once at y, which may be infeasible.

    Parameters
    ----------
    step
        Used as it is, and safe up to 1/L. By default it adapts.

    References
    ----------
    A. Beck and M. Teboulle, SIAM Journal on Imaging Sciences 2 (2009), 183-202. The restart is that of
    B. O'Donoghue and E. Candès, Foundations of Computational Mathematics 15 (2015), 715-732.
    """

    assumes = "the gradient is Lipschitz, also outside the set"

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        forward, x, y, t = ForwardStep(problem, self.step, 0.8), start, start, 1.0
        while True:
            following, value, _ = forward(y, problem.operator(y))
            yield Iterate(following, value)
            t = 1.0 if (y - following).inner(following - x) > 0 else t
            t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
            x, y = following, following + (before - 1) / t * (following - x) if before > 1 else following
