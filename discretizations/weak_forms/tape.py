"""A straight-line program of scalar operations, which runs on arrays of points."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

VALUE = -1  # in place of the direction of a derivative


class Input(NamedTuple):
    """`kind` is "unknown", "weight" (in place of v), "data", "position", "normal", "diameter" or "volume"."""

    kind: str
    component: int = 0
    direction: int = VALUE


class Step(NamedTuple):
    operation: Any
    operands: tuple[int, ...]


# By the names of UFL's classes.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "Sum": np.add,
    "Product": np.multiply,
    "Division": np.divide,
    "Power": np.power,
    "Abs": np.abs,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Ln": np.log,
    "Sin": np.sin,
    "Cos": np.cos,
    "Tan": np.tan,
    "Sinh": np.sinh,
    "Cosh": np.cosh,
    "Tanh": np.tanh,
    "Asin": np.arcsin,
    "Acos": np.arccos,
    "Atan": np.arctan,
    "Atan2": np.arctan2,
    "Erf": special.erf,
    "BesselJ": special.jv,
    "BesselY": special.yv,
    "BesselI": special.iv,
    "BesselK": special.kv,
    "MinValue": np.minimum,
    "MaxValue": np.maximum,
    "EQ": np.equal,
    "NE": np.not_equal,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
    "Conditional": np.where,
}


class Tape:
    """A value is known by its place on the tape. Equal expressions share a place."""

    def __init__(self) -> None:
        self._entries: list[float | Input | Step] = []
        self._places: dict[Any, int] = {}
        self.zero, self.one = self.record(0.0), self.record(1.0)

    def record(self, entry: float | Input | Step) -> int:
        if entry not in self._places:
            self._places[entry] = len(self._entries)
            self._entries.append(entry)
        return self._places[entry]

    def apply(self, operation: str, *operands: int) -> int:
        if operation == "Product" and self.zero in operands:
            return self.zero
        if operation in ("Sum", "Product"):
            neutral = self.zero if operation == "Sum" else self.one
            operands = tuple(sorted(place for place in operands if place != neutral))
            if len(operands) < 2:
                return operands[0] if operands else neutral
        entries = [self._entries[place] for place in operands]
        if all(isinstance(entry, float) for entry in entries):
            with np.errstate(all="ignore"):
                return self.record(float(OPERATIONS[operation](*entries)))
        return self.record(Step(operation, operands))

    def inputs(self) -> list[Input]:
        return [entry for entry in self._entries if isinstance(entry, Input)]

    def uses(self, operation: str) -> bool:
        return any(isinstance(entry, Step) and entry.operation == operation for entry in self._entries)

    def is_affine(self, places: Iterable[int]) -> bool:
        """Whether these values are, in the unknown."""
        degrees: list[float] = []
        for entry in self._entries:
            if not isinstance(entry, Step):
                degrees.append(float(isinstance(entry, Input) and entry.kind == "unknown"))
                continue
            own = [degrees[place] for place in entry.operands]
            if entry.operation == "Product":
                degrees.append(sum(own))
            elif entry.operation == "Sum" or (entry.operation, 0) in (("Division", own[-1]), ("Conditional", own[0])):
                degrees.append(max(own))
            else:
                degrees.append(math.inf if any(own) else 0)
        return all(degrees[place] <= 1 for place in places)

    def run(self, read: Callable[[Input], Any], places: Iterable[int]) -> list[Any]:
        values: list[Any] = []
        with np.errstate(all="ignore"):  # a branch that is not taken may well be NaN
            for entry in self._entries:
                if isinstance(entry, Step):
                    values.append(OPERATIONS[entry.operation](*(values[place] for place in entry.operands)))
                else:
                    values.append(read(entry) if isinstance(entry, Input) else entry)
        return [values[place] for place in places]
