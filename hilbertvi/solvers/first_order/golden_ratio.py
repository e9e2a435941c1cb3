"""Malitsky's golden ratio method."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.steps import ForwardStep, SteppedMethod, step_in
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_between

GOLDEN = (1 + math.sqrt(5)) / 2
LONGEST = 1e6  # times the longest step that a secant of F has allowed. The proof needs some limit.


@dataclass(frozen=True, repr=False)
class GoldenRatio(SteppedMethod):
    """For a monotone, locally Lipschitz F. Converges weakly, with one evaluation and one projection an iteration::

        mean = ((φ − 1) x + mean) / φ,    x_next = P(mean − step F(x))

    Parameters
    ----------
    step
        A number or a sequence, safe up to φ/2L. By default it adapts as in the paper, with no line search.
    ratio
        φ, above 1 and at most the golden ratio. By default that, or 1.5 if the step adapts.

    References
    ----------
    Y. Malitsky, Mathematical Programming 184 (2020), 383-410.
    """

    ratio: float | None = None

    assumes = "F is monotone and locally Lipschitz"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ratio is not None:
            require_between("ratio", self.ratio, 1, GOLDEN + 1e-12, "(]")

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        phi = self.ratio or (1.5 if self.step is None else GOLDEN)
        before, earlier_value = start, problem.operator(start)
        x, value, step = ForwardStep(problem, self.step)(before, earlier_value)
        mean, theta, longest = x if self.step is None else start, 1.0, LONGEST * step
        for k in itertools.count(1):
            yield Iterate(x, value)
            if self.step is None:
                change, previous = (value - earlier_value).norm(), step
                safe = phi * theta / (4 * step) * ((x - before).norm() / change) ** 2 if change else math.inf
                longest = max(longest, LONGEST * (x - before).norm() / change) if change else longest
                step = min((1 / phi + 1 / phi**2) * step, safe or math.inf, longest)
                theta = phi * step / previous
            else:
                step = step_in(self.step, k)
            mean = x + (mean - x) / phi
            before, earlier_value, x = x, value, problem.forward_step(mean, step, value)
            value = problem.operator(x)
