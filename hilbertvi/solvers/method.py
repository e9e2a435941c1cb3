"""What a method is, and what it hands to the driver."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

from hilbertvi.spaces.space import Vector


class Iterate(NamedTuple):
    """One point of a run.

    `value` is F(x) if the method knows it, and `inner_iterations` is the inner work since the last point.
    """

    x: Vector
    value: Any = None
    multipliers: Any = None
    inner_iterations: int = 0


class NotFiniteError(ArithmeticError):
    """Raised by a method that cannot get past NaN or infinity. The driver turns it into a status."""


class Method(ABC):
    """An immutable set of parameters that produces iterates. The driver decides when to stop."""

    assumes: ClassVar[str] = ""
    _certificate: ClassVar[str] = "natural"

    @abstractmethod
    def iterate(self, problem: Any, start: Vector) -> Iterator[Iterate]:
        """Yields iterates without end. To give up, return a sentence that says why."""

    def misfit(self, problem: Any) -> str | None:
        """Why the method cannot treat the problem, or None if it can."""
        return None

    def __repr__(self) -> str:
        fields: Any = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        changed = (f"{f.name}={getattr(self, f.name)!r}" for f in fields if getattr(self, f.name) != f.default)
        return f"{type(self).__name__}({', '.join(changed)})"


class ProjectionMethod(Method):
    def misfit(self, problem: Any) -> str | None:
        if problem.feasible_set.offers("project"):
            return None
        return f"it needs an exact projection, which {problem.feasible_set!r} does not offer"
