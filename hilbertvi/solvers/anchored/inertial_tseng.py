"""Tseng's method with inertia and viscosity."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.steps import ForwardStep, SteppedMethod, term_in
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_between, require_callable

FIRST_ALLOWANCE = 10  # times the size of the first two iterates


@dataclass(frozen=True, repr=False)
class InertialTseng(SteppedMethod):
    """For a pseudomonotone, Lipschitz F. Converges in norm, to the solution x that is the nearest one to f(x)::

        w = x + θₖ (x − x_before),    y = P(w − step F(w)),    z = y − step (F(y) − F(w))
        x_next = τₖ f(x) + (1 − τₖ) z

    θₖ is `inertia`, cut down so that θₖ‖x − x_before‖ falls like τₖ². The error falls no faster than τₖ, so ask
    for a `tol` near 1e-3. The iterates may be infeasible, so F must be defined outside the set.

    Parameters
    ----------
    step
        A number or a sequence, safe below 1/L. By default it adapts.
    weights
        τₖ as a callable of k = 0, 1, …, in (0, 1), with limit zero and an infinite sum. By default 1/(k + 2).
    contraction
        f, a callable of x. By default it is the start, and the limit is the solution nearest to that.

    References
    ----------
    B. Tan and X. Qin, arXiv:2007.11761. Their step never grows, while ours may.
    """

    inertia: float = 0.3
    weights: Callable[[int], float] | None = None
    contraction: Callable[[Vector], Vector] | None = None

    assumes = "F is pseudomonotone and Lipschitz, also outside the set"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("inertia", self.inertia, 0, 1, "[)")
        for name in ("weights", "contraction"):
            if getattr(self, name) is not None:
                require_callable(name, getattr(self, name))

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        forward, x, before, size = ForwardStep(problem, self.step), start, start, 0.0
        for k in itertools.count():
            weight = 1 / (k + 2) if self.weights is None else term_in("weights", self.weights, k, 0, 1)
            size, move = max(size, x.norm()) if k < 2 else size, x - before
            w = x + min(self.inertia, FIRST_ALLOWANCE * size * weight**2 / (move.norm() or 1.0)) * move
            value = problem.operator(w)
            y, ahead, step = forward(w, value)
            pull = start if self.contraction is None else self.contraction(x)
            before, x = x, weight * pull + (1 - weight) * (y - step * (ahead - value))
            yield Iterate(x)
