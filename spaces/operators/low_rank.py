"""Operators of finite rank."""

from __future__ import annotations

from collections.abc import Sequence

from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import ArrayOperator
from hilbertvi.spaces.space import Vector, require_vectors
from hilbertvi.spaces.validation import Array


class LowRank(LinearOperator):
    """u ↦ Σ leftᵢ⟨rightᵢ, u⟩, in any spaces."""

    def __init__(self, left: Vector | Sequence[Vector], right: Vector | Sequence[Vector]) -> None:
        self.left, self.right = require_vectors("left", left), require_vectors("right", right)
        if len(self.left) != len(self.right):
            raise ValueError(f"left has {len(self.left)} vectors and right {len(self.right)}; pair them up")
        self.domain, self.codomain = self.right[0].space, self.left[0].space
        self.rank = len(self.left)

    def apply_unchecked(self, x: Vector) -> Vector:
        return self.codomain.linear_combination(self.domain.inner_products(self.right, x), self.left)

    def make_adjoint(self) -> LinearOperator:
        return LowRank(self.right, self.left)


class LowRankForm(ArrayOperator):
    """The form leftᵀ·right, with both factors stored as rank × dim arrays."""

    is_form = True

    def __init__(self, space: ArraySpace, left: Array, right: Array) -> None:
        self.domain = self.codomain = space
        self.left, self.right, self.rank = left, right, len(left)

    def multiply(self, a: Array) -> Array:
        return (self.right @ a) @ self.left

    def multiply_transposed(self, b: Array) -> Array:
        return (self.left @ b) @ self.right
