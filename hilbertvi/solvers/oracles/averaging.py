"""Averages of short forward steps, whose cost does not grow with the number of kinks."""

from __future__ import annotations

from hilbertvi.problems.relaxation import Relaxation, Support
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.oracles.base import minty_cut
from hilbertvi.solvers.steps import guarded
from hilbertvi.spaces.sets.cut import Cut
from hilbertvi.spaces.space import Vector

FIRST_EPOCH = 20
CHATTER = 1.5  # the most steps by which chattering alone parts the two ends of an epoch


class Averaging:
    """Projected steps of a fixed length chatter about a solution, and their mean is off by about that length.

    So an epoch that has gone nowhere is followed by one with half the step and twice as many of them.
    `latest` holds the mean of the last whole epoch as a witness, and its cut.
    """

    def __init__(self, relaxation: Relaxation, start: Vector, value: Vector) -> None:
        self._relaxation, self._w, self._length = relaxation, start, FIRST_EPOCH
        self._step, self._largest = 0.1 * (start.norm() or 1.0) / value.norm(), 10 * value.norm()
        self.latest: tuple[Iterate, Cut] | None = None
        self._begin()

    def _begin(self) -> None:
        self._origin, self._count, self._products, self._squares = self._w, 0, 0.0, 0.0
        self._points = self._values = self._w.space.zero()

    def advance(self) -> None:
        relaxation, step = self._relaxation, self._step
        y = relaxation.feasible(self._w)
        if not (v := guarded(relaxation.operator, y)).norm() <= self._largest:  # the step is too long for T
            self._w, self._step, self._largest = self._origin, step / 4, 2 * self._largest
            self._begin()
            return
        z = self._w - step * v
        following = relaxation.refined_prox(z, step, 2, lambda x: False)
        # T(y) plus a normal. Offsets are taken from the origin, so that they do not cancel.
        value, offset = (self._w - following) / step, y - self._origin
        slack = relaxation.support(z, following, step).slack(relaxation.problem, y)
        self._products += value.inner(offset) + max(slack, 0)
        self._points, self._values, self._w = self._points + offset, self._values + value, following
        self._squares += value.inner(value)
        self._count += 1
        if self._count >= self._length:
            self._close()

    def _close(self) -> None:
        offset, value = self._points / self._count, self._values / self._count
        mean, zero = self._origin + offset, 0 * offset
        slack = abs(self._products / self._count - value.inner(offset))
        size = (self._squares / self._count) ** 0.5
        self.latest = (
            Iterate(mean, value, Support(zero, mean, slack, zero, None, True)),
            minty_cut(mean, value, slack, size),
        )
        if self._values.norm() <= CHATTER * size:
            self._step, self._length = self._step / 2, 2 * self._length
        else:
            self._length += self._length // 4
        self._begin()
