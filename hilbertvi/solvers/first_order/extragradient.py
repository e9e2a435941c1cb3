"""Korpelevich's extragradient method."""

from collections.abc import Iterator
from dataclasses import dataclass

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.steps import ForwardStep, SteppedMethod
from hilbertvi.spaces.space import Vector


@dataclass(frozen=True, repr=False)
class Extragradient(SteppedMethod):
    """For a monotone, L-Lipschitz F. Converges weakly, and linearly in norm if F is strongly monotone.

    With P the projection in the inner product of the problem's space::

        y = P(x − step F(x)),    x_next = P(x − step F(y))

    An iteration evaluates F twice and projects twice.

    Parameters
    ----------
    step
        Used as it is, and safe below 1/L. By default it adapts, and L need not be known.

    References
    ----------
    G. M. Korpelevich, Ekonomika i Matematicheskie Metody 12 (1976), 747-756.
    """

    assumes = "F is monotone and Lipschitz"

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        forward, x = ForwardStep(problem, self.step), start
        while True:
            yield Iterate(x)
            trial = forward(x, problem.operator(x))
            x = problem.forward_step(x, trial.step, trial.value)
            del trial  # or its two vectors would push others out of the cache
