"""Oracles that maximise the separation ⟨T(y), x − y⟩ over the set."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hilbertvi.problems.relaxation import Relaxation
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.oracles.base import Oracle, Probe, Search, UsersOracle, corrected
from hilbertvi.solvers.steps import ForwardStep, RefinedProx
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_callable

MAX_ASCENT_STEPS = 500


def inverse_square(k: int) -> float:
    return 1 / (k + 1) ** 2


@dataclass(frozen=True, repr=False)
class Exact(Oracle):
    """``maximize(x)`` returns the maximiser. The oracle condition then holds with σ = 1 and no error."""

    maximize: Callable[[Any], Vector]

    def __post_init__(self) -> None:
        require_callable("maximize", self.maximize)

    def search(self, relaxation: Relaxation) -> Search:
        return UsersOracle(lambda problem, x, k: self.maximize(x)).search(relaxation)


@dataclass(frozen=True, repr=False)
class Approximate(Oracle):
    """The maximiser to within ``error(k)``, which must tend to zero.

    Parameters
    ----------
    maximize
        ``maximize(x, error)`` returns such a point. By default projected gradient ascent looks for
        one. That needs T′ and its adjoint, takes the largest distance met for the set's diameter,
        and finds the global maximum only if the separation is concave, as it is for an affine T.
    """

    maximize: Callable[[Any, float], Vector] | None = None
    error: Callable[[int], float] = inverse_square

    def __post_init__(self) -> None:
        require_callable("error", self.error)
        if self.maximize is not None:
            require_callable("maximize", self.maximize)

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        if self.maximize is None and problem.operator.derivative is None:
            return "its oracle needs maximize=, or an operator with a derivative"
        return super().why_unsupported(problem)

    def search(self, relaxation: Relaxation) -> Search:
        if (maximize := self.maximize) is None:
            return _ascent(relaxation, self.error)
        return UsersOracle(lambda problem, x, k: maximize(x, self.error(k))).search(relaxation)


@dataclass(frozen=True, repr=False)
class Affine(Oracle):
    """For T(y) = My + q, minimises the convex ⟨My, y⟩ + ⟨q − M*x, y⟩, to six digits of the separation."""

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        if not problem.operator.known_affine():
            return "its oracle needs an affine operator, written as A - b with a linear operator A"
        return super().why_unsupported(problem)

    def search(self, relaxation: Relaxation) -> Search:
        return _ascent(relaxation, lambda k: 0.0)


def _ascent(relaxation: Relaxation, error: Callable[[int], float]) -> Search:
    T: Any = relaxation.operator
    inner = RefinedProx(relaxation)
    forward, diameter = ForwardStep(inner, None, 0.9, reach=100), 0.0
    latest: list[Vector] = []

    def probe(x: Vector, k: int) -> Probe:
        nonlocal diameter
        inner.operator = lambda y: T(y) - T.derivative(y).adjoint(x - y)
        y = latest.pop() if latest else x
        gradient = inner.operator(y)
        for count in itertools.count():
            inner.center = y
            y, gradient, step = forward(y, gradient)
            relaxation.rounds += 1
            diameter = max(diameter, (y - x).norm(), (y - inner.center).norm())
            gap = (gradient + inner.support(step).normal).norm() * diameter
            if count == MAX_ASCENT_STEPS or gap <= max(error(k), 1e-6 * abs(T(y).inner(x - y))):
                break
        latest.append(y)
        return corrected(relaxation, y)

    return probe
