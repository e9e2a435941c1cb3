"""Counts the work that a run does with F, without hiding F's structure."""

from __future__ import annotations

from typing import Any

from hilbertvi.spaces.kernels.linear.realization import Realization
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Matrix


class CountedOperator(Operator):
    """Also remembers the first value and the last, which the driver and the method often both want."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.count = operator, 0
        self.domain, self.codomain, self.monotone = operator.domain, operator.codomain, operator.monotone
        self.lipschitz, self.strong_monotonicity = operator.lipschitz, operator.strong_monotonicity
        self._first: tuple[Vector, Vector] | None = None
        self._last: tuple[Vector, Vector] | None = None
        self._last_dual: tuple[Vector, Any] | None = None

    def apply_unchecked(self, x: Vector) -> Vector:
        if self._first is not None and self._first[0] is x:
            return self._first[1]
        if self._last is None or self._last[0] is not x:
            self.count += 1
            self._last = x, self.operator.apply_unchecked(x)
            self._first = self._first or self._last
        return self._last[1]

    def dual_value(self, x: Vector) -> Any:
        if self._last_dual is None or self._last_dual[0] is not x:
            self.count += 1
            self._last_dual = x, self.operator.dual_value(x)
        return self._last_dual[1]

    def known_affine(self) -> bool:
        return self.operator.known_affine()

    def knows_derivative(self) -> bool:
        return self.operator.knows_derivative()

    def derivative_at(self, x: Vector) -> LinearOperator:
        return _CountedDerivative(self.operator.derivative_at(x), self)


class _CountedDerivative(LinearOperator):
    def __init__(self, operator: LinearOperator, counter: CountedOperator) -> None:
        self.counted, self._counter = operator, counter
        self.domain, self.codomain, self.known_symmetric = operator.domain, operator.codomain, operator.known_symmetric

    def apply_unchecked(self, x: Vector) -> Vector:
        self._counter.count += 1
        return self.counted.apply_unchecked(x)

    def make_adjoint(self) -> LinearOperator:
        return _CountedDerivative(self.counted.adjoint, self._counter)

    def form_matrix(self) -> Matrix | None:
        return self.counted.form_matrix()

    def realization(self) -> Realization | None:
        return self.counted.realization()
