"""The methods of P. Felzenszwalb and H. Lee, Projected Subgradient Ascent for Convex Maximization.

With each the objective never falls. Cluster points are stationary if the set is compact in norm.
"""

import itertools
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

from hilbertvi.problems.maximization import ConvexMaximization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate, Method, ProjectionMethod, Unbounded
from hilbertvi.solvers.steps import term_in
from hilbertvi.spaces.sets.base import maximizer_near
from hilbertvi.spaces.space import Vector

UNBOUNDED = Unbounded("the objective grows without bound; intersect the set with a Ball or a Box")


class _Ascent(Method):
    assumes = "the objective is convex; unless it is linear, a stationary point need not be a maximiser"
    problem_types = (ConvexMaximization,)


@dataclass(frozen=True, repr=False)
class SubgradientAscent(_Ascent, ProjectionMethod):
    """x_next = P(x + step·g), with g a subgradient. No step is too long.

    Parameters
    ----------
    step
        A number, or a callable of k = 0, 1, …. By default step·‖g‖ starts at ten times the size of x
        and doubles up to a million times, so the scale of the objective does not matter.
    """

    step: float | Callable[[int], float] | None = None

    def __post_init__(self) -> None:
        if self.step is not None:
            term_in("step", self.step, 0, 0, float("inf"))

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        x, first = start, start.norm() or 1.0
        for k in itertools.count():
            yield Iterate(x, value := problem.operator(x))
            if x.norm() > 1e10 * first:
                break
            if self.step is None:
                step = 10 * 2 ** min(k, 17) * (x.norm() or first) / (value.norm() or 1.0)
            else:
                step = term_in("step", self.step, k, 0, float("inf"))
            x = problem.prox(x - step * value, step)
        return UNBOUNDED


class _Maximizing(_Ascent):
    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        C = problem.feasible_set
        return None if C.offers("maximize") else f"it needs exact linear maximisation, which {C!r} does not offer"


@dataclass(frozen=True, repr=False)
class InfiniteStep(_Maximizing):
    """The limit of `SubgradientAscent` for long steps: x_next is the maximiser of ⟨g, ·⟩ nearest x."""

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        x = start
        while True:
            yield Iterate(x, value := problem.operator(x))
            x = maximizer_near(problem.feasible_set, -value, x)


@dataclass(frozen=True, repr=False)
class ConditionalGradient(_Maximizing):
    """x_next = x + step·(z − x), with z any maximiser of ⟨g, ·⟩. `step` lies in (0, 1], and may be a callable of k."""

    step: float | Callable[[int], float] = 1.0

    def __post_init__(self) -> None:
        term_in("step", self.step, 0, 0, 1, "(]")

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        x = start
        for k in itertools.count():
            yield Iterate(x, value := problem.operator(x))
            z, step = problem.feasible_set.maximize(-value), term_in("step", self.step, k, 0, 1, "(]")
            x = z if step == 1 else x + step * (z - x)


@dataclass(frozen=True, repr=False)
class IteratedLinearOptimization(_Maximizing):
    """x_next maximises ⟨x, ·⟩. It is `ConditionalGradient` for an objective that grows with ‖x‖, and for no other.

    References
    ----------
    P. Felzenszwalb, C. Klivans and A. Paul, Iterated linear optimization (2021).
    """

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        x = start
        while True:
            value = problem.operator(x)
            if -value.inner(x) < (1 - 1e-9) * value.norm() * x.norm():
                raise ValueError("iterated linear optimisation is for the objective ½‖x‖². Use ConditionalGradient().")
            yield Iterate(x, value)
            x = maximizer_near(problem.feasible_set, x, x)
