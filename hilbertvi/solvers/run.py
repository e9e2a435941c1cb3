"""One call of `solve`: what was asked for, and what has been done so far."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from hilbertvi.problems.counting import CountedOperator
from hilbertvi.problems.variational_inequality import VariationalInequality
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
    accuracy: float = field(init=False)
    inner_iterations: int = field(default=0, init=False)
    first_stretch: tuple[Vector, float] | None = field(default=None, init=False)
    history: list[float] = field(default_factory=list, init=False)
    details: dict[str, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.accuracy = self.tol
        self._counter = CountedOperator(self.problem.operator)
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
