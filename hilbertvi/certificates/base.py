"""What the driver asks of a certificate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from hilbertvi.solvers.method import Iterate


class Certificate(ABC):
    name: str
    scale: float
    needs_values = True

    def judged(self, iterate: Iterate) -> Iterate:
        """The point that stands for the iterate in the result."""
        return iterate.witness or iterate

    @abstractmethod
    def residual(self, iterate: Iterate) -> float: ...

    def confirm(self, iterate: Iterate, residual: float, tolerance: float) -> float:
        """A closer look at a residual that has passed."""
        return residual

    @abstractmethod
    def multipliers(self, iterate: Iterate) -> Any:
        """Or a `functools.partial` that gives them, if they are costly."""

    def error_bound(self, residual: float) -> float | None:
        return None
