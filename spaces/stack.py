"""Lists of vectors that are used together, in inner products with one vector and in combinations."""

from __future__ import annotations

from typing import Any, Generic, TypeVar

import numpy as np

from hilbertvi.spaces.validation import Array

V = TypeVar("V", bound=Any)  # a vector; the spaces import this file


class Stack(Generic[V]):
    def __init__(self, space: Any) -> None:
        self._space = space
        self._vectors: list[V] = []

    def __len__(self) -> int:
        return len(self._vectors)

    def __getitem__(self, index: int | np.integer) -> V:
        return self._vectors[index]

    def append(self, v: V) -> None:
        self._vectors.append(v)

    def remove(self, index: int) -> None:
        """The last vector takes the place of the one removed."""
        self._vectors[index] = self._vectors[-1]
        self._vectors.pop()

    def inners(self, x: V) -> Array:
        return self._space.inner_products(self._vectors, x)

    def combine(self, weights: Array) -> V:
        return self._space.linear_combination(weights, self._vectors)


class ArrayStack(Stack[V]):
    """The rows of one array, so that each operation is a single matrix product."""

    def __init__(self, space: Any, width: int) -> None:
        self._space, self._rows, self._count = space, np.empty((4, width)), 0

    def __getstate__(self) -> dict[str, object]:
        """The spare rows hold nothing."""
        return {**vars(self), "_rows": self._rows[: self._count] if self._count else np.zeros(self._rows.shape)}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int | np.integer) -> V:
        return self._space.wrap_raw(self._rows[: self._count][index].copy())

    def append(self, v: V) -> None:
        if self._count == len(self._rows):
            rows = np.empty((2 * self._count, self._rows.shape[1]))
            rows[: self._count], self._rows = self._rows, rows
        self._rows[self._count] = v.raw
        self._count += 1

    def remove(self, index: int) -> None:
        self._count -= 1
        self._rows[index] = self._rows[self._count]

    def inners(self, x: V) -> Array:
        return self._rows[: self._count] @ self._space.metric.apply(x.raw)

    def combine(self, weights: Array) -> V:
        return self._space.wrap_raw(weights @ self._rows[: self._count])
