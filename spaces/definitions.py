"""What objects remember of the undiscretised problem. The spaces that discretise give it its meaning."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector


class Arguments(dict[str, Any]):
    """What a space, a set or a term was given, by name. A pickle keeps none of it, since functions may not pickle."""

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()


@dataclass(frozen=True)
class Factors:
    """The definition of a vector in a product of spaces: for each factor, its own or None."""

    parts: tuple[Any, ...]

    def __add__(self, other: object) -> Factors | None:
        if not isinstance(other, Factors):
            return None
        return Factors(tuple(a and b and a + b for a, b in zip(self.parts, other.parts, strict=True)))

    __radd__ = __add__

    def __rmul__(self, factor: float) -> Factors:
        return Factors(tuple(part and factor * part for part in self.parts))

    def image(self, A: Operator, x: Vector) -> Vector:
        return A.apply_unchecked(x.defined_as(None))
