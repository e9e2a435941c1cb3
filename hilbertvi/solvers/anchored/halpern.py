"""Halpern's anchoring of the extragradient step."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.steps import ForwardStep, SteppedMethod, step_in, term_in
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_callable


@dataclass(frozen=True, repr=False)
class Halpern(SteppedMethod):
    """For a monotone, Lipschitz F. Converges in norm to the solution nearest the start x⁰.

    With z the extragradient step from x, x_next = τₖx⁰ + (1 − τₖ)z. The error falls no faster than
    τₖ, so ask for a `tol` near 1e-3.

    Parameters
    ----------
    step
        Used as it is, and safe below 1/L. By default it adapts.
    weights
        τₖ as a callable of k = 0, 1, …, in (0, 1), with limit zero and an infinite sum. By default 1/(k + 2).
    extragradient
        If false, z = P(x − step F(x)), as in Halpern's own iteration. That step must be nonexpansive.

    References
    ----------
    R. Kraikaew and S. Saejung, Journal of Optimization Theory and Applications 163 (2014), 399-412.
    """

    weights: Callable[[int], float] | None = None
    extragradient: bool = True

    assumes = "F is monotone and Lipschitz"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.extragradient and self.step is None:
            raise ValueError("a plain step cannot adapt; give step=, at most twice the constant of cocoercivity")
        if self.weights is not None:
            require_callable("weights", self.weights)

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        forward, x = ForwardStep(problem, self.step), start
        for k in itertools.count():
            value = problem.operator(x)
            yield Iterate(x, value)
            if self.extragradient:
                _, ahead, step = forward(x, value)
            else:
                ahead, step = value, step_in(self.step, k)
            weight = 1 / (k + 2) if self.weights is None else term_in("weights", self.weights, k, 0, 1)
            x = weight * start + (1 - weight) * problem.prox(x - step * ahead, step)
