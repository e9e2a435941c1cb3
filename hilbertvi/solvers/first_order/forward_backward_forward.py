"""Tseng's forward-backward-forward method."""

from collections.abc import Iterator
from dataclasses import dataclass

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.steps import ForwardStep, SteppedMethod
from hilbertvi.spaces.space import Vector


@dataclass(frozen=True, repr=False)
class ForwardBackwardForward(SteppedMethod):
    """For a monotone, L-Lipschitz F. Converges like `Extragradient`, with one projection in place of two::

        y = P(x − step F(x)),    x_next = y − step (F(y) − F(x))

    It reports the points y, which are feasible. The points x need not be, so F must be defined outside the set.

    Parameters
    ----------
    step
        Used as it is, and safe below 1/L. By default it adapts, and L need not be known.

    References
    ----------
    P. Tseng, SIAM Journal on Control and Optimization 38 (2000), 431-446.
    """

    assumes = "F is monotone and Lipschitz, also outside the set"

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        forward, x = ForwardStep(problem, self.step), start
        while True:
            value = problem.operator(x)
            y, ahead, step = forward(x, value)
            yield Iterate(y, ahead)
            x = y - step * (ahead - value)
