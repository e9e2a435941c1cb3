"""Counts the work that a run does with F, without hiding F's structure."""

from __future__ import annotations

from typing import Any

from hilbertvi.spaces.kernels.linear.realization import Realization
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Matrix


class CountedOperator(Operator):
    """Counts only while it `charges`, which is while the method is at work.

    It remembers the first value and the last, which the driver and the method often both want. Unless it `shares`,
    the method gets none that it has not paid for in time.
    """

    def __init__(self, operator: Operator, shares: bool = True) -> None:
        self.operator, self.count, self.charges, self._shares = operator, 0, False, shares
        self.domain, self.codomain, self.monotone = operator.domain, operator.codomain, operator.monotone
        self.lipschitz, self.strong_monotonicity = operator.lipschitz, operator.strong_monotonicity
        self._first: tuple[Vector, Vector] | None = None
        self._last: tuple[Vector, Vector] | None = None
        self._last_dual: tuple[Vector, Any] | None = None
        self._paid_for: Vector | None = None

    def _may_recall(self, x: Vector) -> bool:
        """Charges for x, unless the method has just asked for the same value."""
        if not self.charges or x is self._paid_for:
            return True
        self.count, self._paid_for = self.count + 1, x
        return self._shares

    def apply_unchecked(self, x: Vector) -> Vector:
        may_recall = self._may_recall(x)
        if may_recall and self._first is not None and self._first[0] is x:
            return self._first[1]
        if not may_recall or self._last is None or self._last[0] is not x:
            self._last = x, self.operator.apply_unchecked(x).defined_as(None)
            self._first = self._first or self._last
        return self._last[1]

    def dual_value(self, x: Vector) -> Any:
        if not self._may_recall(x) or self._last_dual is None or self._last_dual[0] is not x:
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
        self._counter.count += self._counter.charges
        return self.counted.apply_unchecked(x)

    def make_adjoint(self) -> LinearOperator:
        return _CountedDerivative(self.counted.adjoint, self._counter)

    def form_matrix(self) -> Matrix | None:
        return self.counted.form_matrix()

    def realization(self) -> Realization | None:
        return self.counted.realization()
