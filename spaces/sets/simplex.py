"""Simplices, and sets of densities."""

from __future__ import annotations

import numpy as np

from hilbertvi.spaces.array_space import ArraySpace, require_array_space
from hilbertvi.spaces.linalg.realization import Realization
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.sets.abilities import (
    Bounded,
    Charted,
    DifferentiableProjection,
    Polyhedral,
    Rebasable,
    linearized_projection,
    self_adjoint,
)
from hilbertvi.spaces.sets.base import ConvexSet, within_rounding
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.chart import Chart, one_block
from hilbertvi.spaces.sets.inequalities import Inequalities
from hilbertvi.spaces.sets.intersection import Intersection
from hilbertvi.spaces.sets.polyhedron import Hyperplane
from hilbertvi.spaces.space import Space, V, Vector, VectorLike
from hilbertvi.spaces.validation import EPS, Array, require_positive


class Simplex(DifferentiableProjection[V], Polyhedral, Charted, Bounded, Rebasable):
    """{x ≥ 0 : ∫x = total}. On `Euclidean` the integral is Σ weightsᵢxᵢ, with ones by default.

    The projection sorts if the Gram matrix is diagonal, and otherwise uses active sets. Its multiplier
    is the vector λ in F(x) + λ = 0.
    """

    _made_of = ("_joint",)

    def __init__(self, space: Space[V], total: float = 1, *, weights: VectorLike | None = None) -> None:
        super().__init__(require_array_space("Simplex", space))
        self.total, self._joint = require_positive("total", total), None
        if weights is not None:
            self.node_weights = self.space.nodal_values("weights", weights)
        else:
            self.node_weights = self.space.load_vector(1.0) if hasattr(space, "mesh") else self.space.nodal_measure()
        if not (np.isfinite(self.node_weights) & (self.node_weights > 0)).all() or (
            weights is None and (self.node_weights < 1e-9 * self.space.nodal_measure()).any()
        ):
            raise ValueError("the weights of a Simplex must be positive and finite; on a mesh, use degree 0 or 1")
        if self.space.metric.weights is None:
            is_integral = weights is None and hasattr(space, "mesh") and not self.space.dof_map.constrained
            is_constant = is_integral and self.space.is_in_l2  # then the normal is known without rounding
            self._normal = self.space.vector_from("one", 1.0) if is_constant else self.space.riesz(self.node_weights)
            self._joint = Intersection(Box(space, lower=0), Hyperplane(self._normal, total))

    def linearized_projection(self, z: Vector) -> tuple[Vector, LinearOperator]:
        if self._joint is None:
            return self._sorted(z, np.ones(self.space.dim, bool))
        # A move along the normal changes nothing, and without it a distant z would swamp the total.
        height = float(self.node_weights @ z.raw / (self.node_weights @ self._normal.raw))
        x, derivative = linearized_projection(self._joint, z - height * self._normal)
        return self.total / float(self.node_weights @ x.raw) * x, derivative

    def _sorted(self, z: Vector, allowed: Array) -> tuple[Vector, LinearOperator]:
        """x = max(z − t·normal, 0), for the t that gives the total."""
        w, normal = self.node_weights, self.node_weights / self.space.metric.weights
        heights = np.where(allowed, z.raw / normal, -np.inf)
        heights -= heights.max()  # so that a distant z does not swamp the total
        order = np.argsort(-heights)[: np.count_nonzero(allowed)]
        levels = (np.cumsum((w * normal * heights)[order]) - self.total) / np.cumsum((w * normal)[order])
        x = normal * np.maximum(heights - levels.max(), 0)
        free = x > 0

        def derivative(v: Vector) -> Vector:
            return self.space.wrap_raw(free * (v.raw - (w * free) @ v.raw / ((w * free) @ normal) * normal))

        return self.space.wrap_raw(x * (self.total / (w @ x))), self_adjoint(self.space, derivative)

    def maximize(self, direction: Vector, near: Vector | None = None) -> Vector:
        values = self.space.dual(direction) / self.node_weights
        tied, near = values >= values.max() - 8 * EPS * np.abs(values).max(), near or self.space.zero()
        if self._joint is None:
            return self._sorted(near, tied)[0]
        return Intersection(Box(self.space, 0, np.where(tied, np.inf, 0)), self._joint.sets[1]).project(near)

    def holds_point(self, x: Vector) -> bool:
        balanced = within_rounding(abs(self.node_weights @ x.raw - self.total), self.total)
        return balanced and within_rounding(-x.raw.min(), x.raw.max())

    def reach_from(self, x: Vector) -> float:
        return x.norm() + self.total * float((np.sqrt(self.space.metric.matrix.diagonal()) / self.node_weights).max())

    def as_chart(self, size: float) -> Chart:
        heights, space = self.total / self.node_weights, self.space
        costs = lambda value: heights * space.metric.apply(value.raw)
        return one_block(
            self.node_weights / self.node_weights.sum(),
            lambda p: space.wrap_raw(heights * p),
            costs,
            lambda x: x.raw / heights,
        )

    def as_inequalities(self) -> Inequalities:
        def report(at_bounds: Array, at_rows: Array) -> Vector:
            return self.space.riesz(at_bounds + at_rows * self.node_weights)

        zeros, total = np.zeros(self.space.dim), np.array([self.total])
        return Inequalities(zeros, zeros + np.inf, Realization.of(self.node_weights[None]), total, total, report)

    def rebased_to(self, space: ArraySpace) -> ConvexSet:
        return Simplex(space, self.total, weights=self.node_weights)
