"""The damped Newton loop. Bounds at the nodes, sparse rows and state equations each supply their step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from hilbertvi.spaces.linalg.factorization import SingularMatrixError

P = TypeVar("P")


class NewtonStep(ABC, Generic[P]):
    """The way from a point to the solution of the problem as it is linearised there.

    The search needs no objective, since for a monotone F the slope ⟨F(x + t·step), step⟩ only grows with t.

    Attributes
    ----------
    descent
        The slope at the start. A step is taken whole, with no search, if it is zero.
    may_extend
        Whether points beyond the end of the step mean anything.
    """

    descent: float
    may_extend = False

    @abstractmethod
    def point(self, length: float) -> P:
        """The point at this multiple of the step."""

    @abstractmethod
    def slope(self, length: float) -> float:
        """The slope there. It is NaN or infinite where F is."""

    def is_acceptable(self, length: float) -> bool:
        """A further condition on the point that the slopes have chosen."""
        return True


def line_search(step: NewtonStep[P], shortest: float, longest: float) -> float | None:
    """A length at whose end the slope is near zero: Wolfe's curvature condition, found by halving or doubling."""
    if step.descent == 0:
        return 1.0
    length = 1.0
    if step.may_extend and step.slope(length) < step.descent / 4:  # where F grows steeply, Newton's steps fall short
        while length < longest and step.slope(2 * length) < 0:
            length *= 2
    while not (step.slope(length) <= -step.descent / 2 and step.is_acceptable(length)):
        if (length := length / 2) < shortest:
            return None
    return length


def damped_newton(
    point: P,
    step_from: Callable[[P, float], NewtonStep[P] | None],
    search: Callable[[NewtonStep[P], float, float], float | None] = line_search,
) -> Iterator[P]:
    """Yields the next points, for as long as a step can be found.

    ``step_from(point, damping)`` is Newton's step if the damping is zero. If that raises SingularMatrixError, or has to
    be cut to a thousandth, the damping rises by powers of ten, and the step should be Levenberg's. None ends the loop.
    ``search(step, shortest, longest)`` gives the multiple of the step to take, or None if none will do.
    """
    damping, step = 0.0, None
    while damping < 1e12:
        try:
            if (step := step_from(point, damping)) is None:
                return
            # A damped step has a direction, but its length means little.
            length = search(step, 1e-30, 1e30) if damping else search(step, 1e-3, 32)
        except SingularMatrixError:
            length = None
        if length is None or step is None:
            damping = max(10 * damping, 1.0)
        else:
            point, damping = step.point(length), damping / 10 if damping > 1 else 0.0
            step = None  # which frees the matrices of the last point
            yield point
