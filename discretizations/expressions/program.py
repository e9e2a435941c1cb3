"""Runs expressions as a straight-line program."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from hilbertvi.discretizations.expressions.expression import Expression, Input, Numbers, in_order

T = TypeVar("T")  # a value in the arithmetic that a program is run in


class Program:
    """Computes each shared part once, and lets go of it after its last use."""

    def __init__(self, outputs: Iterable[Expression]) -> None:
        self.outputs = tuple(outputs)
        self.nodes = in_order(self.outputs)
        place = {node: i for i, node in enumerate(self.nodes)}
        last_use = {place[operand]: i for i, node in enumerate(self.nodes) for operand in node.operands}
        self._results = [place[output] for output in self.outputs]
        last_use.update(dict.fromkeys(self._results, -1))
        self._steps = []
        for i, node in enumerate(self.nodes):
            operands = [place[operand] for operand in node.operands]
            self._steps.append((node, operands, [j for j in operands if last_use[j] == i]))

    def __call__(self, read: Callable[[Input], Numbers]) -> list[Any]:
        """The values of the outputs. `read` gives those of the inputs, in shapes that broadcast together."""
        return self.interpret(read, lambda node, operands: node.operation(*operands))

    def interpret(
        self, read: Callable[[Input], T], operate: Callable[[Expression, list[T | float]], T]
    ) -> list[T | float]:
        """Runs it in another arithmetic. Constants stay floats."""
        values: list[Any] = []
        with np.errstate(all="ignore"):  # a branch that is not taken may well be NaN
            for node, operands, finished in self._steps:
                if operands:
                    values.append(operate(node, [values[j] for j in operands]))
                    for j in finished:
                        values[j] = None
                else:
                    values.append(read(node.operation) if node.number is None else node.number)
        return [values[i] for i in self._results]

    def __reduce__(self) -> tuple[object, ...]:
        return Program, (self.outputs,)
