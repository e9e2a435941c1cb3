"""One call of `solve`: what was asked for, and what has been done so far."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from hilbertvi.problems.counting import CountedOperator
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.sets.tally import Tally
from hilbertvi.spaces.space import Vector

USUAL_TOLERANCE = 1e-8


@dataclass(eq=False)
class Run:
    """The driver fills it in. A method gets it through `Method.for_run`, and only reads it.

    Attributes
    ----------
    problem
        The user's, with an operator that counts its evaluations.
    start_is_given
        Whether the start is the user's, and so may be close to the solution.
    is_timed, is_fixed
        Whether its times go into a trace, and whether it must take a given number of iterations.
    evaluations, projections, seconds
        The method's own, without those of the certificate.
    accuracy
        The relative accuracy that is asked for, far below which inner solvers need not go.
    first_stretch
        The start and ‖F′‖ there, if the driver has measured it.
    history
        The residual of every iterate so far.
    """

    problem: VariationalInequality
    tol: float = USUAL_TOLERANCE
    atol: float = 0.0
    max_iterations: int = 10_000
    start_is_given: bool = False
    is_timed: bool = False
    is_fixed: bool = False
    seconds: float = field(default=0.0, init=False)
    accuracy: float = field(init=False)
    inner_iterations: int = field(default=0, init=False)
    first_stretch: tuple[Vector, float] | None = field(default=None, init=False)
    history: list[float] = field(default_factory=list, init=False)
    details: dict[str, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.accuracy = self.tol
        self._counter = CountedOperator(self.problem.operator, shares=not self.is_timed)
        self.tally = Tally(self.problem.projected_sets())
        self.problem = self.problem.replaced(operator=self._counter)

    def stretch_at(self, problem: VariationalInequality, x: Vector) -> float | None:
        known = self.first_stretch
        return known[1] if known is not None and known[0] is x and problem is self.problem else None

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def evaluations(self) -> int:
        return self._counter.count

    @property
    def projections(self) -> int:
        return self.tally.count

    def charged(self, work: Callable[[Any], Any], argument: Any) -> Any:
        """Calls `work`, and puts it down to the method."""
        self._counter.charges = self.tally.is_open = True
        began = time.perf_counter()
        try:
            return work(argument)
        finally:
            self.seconds += time.perf_counter() - began
            self._counter.charges = self.tally.is_open = False

    @contextlib.contextmanager
    def uncharged(self) -> Iterator[None]:
        """For checks that a method makes on the driver's behalf."""
        self._counter.charges = self.tally.is_open = False
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds -= time.perf_counter() - began
            self._counter.charges = self.tally.is_open = True
