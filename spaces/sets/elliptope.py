"""Correlation matrices."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hilbertvi.spaces.qp.correlation import nearest_correlation
from hilbertvi.spaces.sets.abilities import Bounded
from hilbertvi.spaces.sets.base import within_rounding
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.symmetric_matrices import MatrixVector, SymmetricMatrices


class Elliptope(Bounded[MatrixVector]):
    """The positive semidefinite matrices with a unit diagonal. A projection takes some tens of eigendecompositions."""

    def __init__(self, space: SymmetricMatrices) -> None:
        if not isinstance(space, SymmetricMatrices):
            raise TypeError(f"an Elliptope lies in SymmetricMatrices(n), not in {space!r}")
        super().__init__(space)

    def project(self, x: Any) -> Vector:
        self.space.require_member("the point to project", x)
        if not np.isfinite(x.raw).all():
            return x
        return self.space.wrap_raw(nearest_correlation(x.matrix)[0][self.space._upper])

    def holds_point(self, x: Any) -> bool:
        return within_rounding(max(np.abs(x.matrix.diagonal() - 1).max(), -np.linalg.eigvalsh(x.matrix)[0]), x.norm())

    def reach_from(self, x: Vector) -> float:
        n = self.space.order
        return (x - self.space.vector(np.eye(n))).norm() + math.sqrt(n * (n - 1))
