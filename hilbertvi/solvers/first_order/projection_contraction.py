"""The projection and contraction method of He and of Sun."""

from collections.abc import Iterator
from dataclasses import dataclass

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.steps import ForwardStep, SteppedMethod
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_between


@dataclass(frozen=True, repr=False)
class ProjectionContraction(SteppedMethod):
    """For a pseudomonotone, L-Lipschitz F. Converges weakly, with two evaluations and one projection an iteration::

        y = P(x − step F(x)),    d = x − y − step (F(x) − F(y)),    x_next = x − γ (⟨x − y, d⟩/‖d‖²) d

    It reports the points y, which are feasible. The points x need not be, so F must be defined outside the set.

    Parameters
    ----------
    step
        A number or a sequence, safe below 1/L. By default it adapts.
    relaxation
        γ, in (0, 2).

    References
    ----------
    B. S. He, Applied Mathematics and Optimization 35 (1997), 69-76. D. F. Sun, Journal of Optimization Theory and
    Applications 91 (1996), 123-140.
    """

    relaxation: float = 1.5

    assumes = "F is pseudomonotone and Lipschitz, also outside the set"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("relaxation", self.relaxation, 0, 2)

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        forward, x = ForwardStep(problem, self.step), start
        while True:
            value = problem.operator(x)
            y, ahead, step = forward(x, value)
            yield Iterate(y, ahead)
            direction = x - y - step * (value - ahead)
            if square := direction.inner(direction):
                x = x - self.relaxation * (x - y).inner(direction) / square * direction
