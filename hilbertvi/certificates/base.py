"""What the driver asks of a certificate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate, Method
from hilbertvi.solvers.newton.correction import Aim
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector


class Units(NamedTuple):
    """The sizes that a residual is measured against.

    Attributes
    ----------
    step
        Turns a value of F into a move of x. It is 1/‖F′‖, or one for the plain residual.
    length
        The size of x.
    scale
        A large residual: length/step, or for the plain residual its value at zero.
    """

    step: float
    length: float
    scale: float


class Certificate(ABC):
    """A residual, which is cheap and has the units of F, and an estimate of the error, which is asked for rarely."""

    name: str
    needs_values = True
    needs_length = True  # whether the plain residual uses the size of x, which costs a norm

    def __init__(self, problem: VariationalInequality, method: Method) -> None:
        self.problem, self._method = problem, method

    @classmethod
    @abstractmethod
    def fits(cls, problem: VariationalInequality) -> bool: ...

    def judged(self, iterate: Iterate, units: Units) -> Iterate:
        """The point that stands for the iterate in the result."""
        return iterate.witness or iterate

    @abstractmethod
    def residual(self, iterate: Iterate, units: Units) -> float: ...

    @abstractmethod
    def plain_scale(self, start: Iterate) -> float:
        """The size of the plain residual far from the solutions."""

    def confirm_plain(self, iterate: Iterate, residual: float, tolerance: float, units: Units) -> float:
        """A closer look at a plain residual that has passed."""
        return residual

    def imbalance(self, iterate: Iterate, units: Units) -> Vector:
        """The part of F(x) that the constraints do not balance. F′ is measured along it."""
        return iterate.value

    @abstractmethod
    def error(self, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None = None) -> float:
        """An estimate of the distance to the solutions of the problem, with `extra` added to its operator."""

    @abstractmethod
    def multipliers(self, iterate: Iterate, units: Units) -> Any:
        """Or a `functools.partial` that gives them, if they are costly."""

    def doubt_at(self, x: Vector) -> str:
        """Why x, even if it passes, may not be what was meant."""
        return ""

    def error_bound(self, residual: float, units: Units) -> float | None:
        return None
