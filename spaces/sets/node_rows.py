"""Bounds on one combination of the components at each node, as in contact or for two membranes with u₁ ≤ u₂."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import Rebased
from hilbertvi.spaces.product import ArrayProduct
from hilbertvi.spaces.sets.abilities import Rebasable, ReportsMultipliers, bounds_of
from hilbertvi.spaces.sets.base import ConvexSet, EmptySetError
from hilbertvi.spaces.sets.turned_box import TurnedBox
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, Matrix

MIN_FREEDOM = 1e-8  # the fraction of a normal that must lie along free components


class NodeRows(TurnedBox):
    """low ≤ Σ normals·x[unknowns] ≤ high, with a column of `normals` and `unknowns` for each node.

    `bounds` are those of all unknowns. They may fix the ones that are listed, but not bound them otherwise.
    """

    contradiction = "a fixed value breaks a bound, so the set is empty. Change one of them."

    def __init__(
        self,
        space: ArraySpace,
        normals: Array,
        unknowns: Array,
        low: Array | float,
        high: Array | float,
        bounds: tuple[Array, Array],
    ) -> None:
        lower, upper = map(np.array, bounds)
        # Only the free components of a node are turned, and the fixed ones use up some of its room.
        is_free = lower[unknowns] < upper[unknowns]
        terms = normals * np.where(is_free, 0, lower[unknowns])
        used, freedom = terms.sum(axis=0), np.linalg.norm(normals * is_free, axis=0)
        self.moves = moves = freedom > MIN_FREEDOM * np.linalg.norm(normals, axis=0)
        if (np.maximum(used - high, low - used)[~moves] > 1e-12 * np.abs(terms).max(initial=0)).any():
            raise EmptySetError(self.contradiction)
        self.turn, self.axes, signs = least_turn(
            (normals * is_free)[:, moves] / freedom[moves], unknowns[:, moves], space.dim
        )
        self._rates = signs * freedom[moves]  # of the sum, in the turned unknown
        lower[self.axes], upper[self.axes] = np.sort(
            [(bound - used)[moves] / self._rates for bound in (low, high)], axis=0
        )
        self.limits = lower, upper
        super().__init__(space, self.turn, lower, upper)

    def row_forces(self, force: Array) -> Array:
        """The multiplier of each node's row, from the nodal forces of a normal."""
        forces = np.zeros(len(self.moves))
        forces[self.moves] = (self.turn.T @ force)[self.axes] / self._rates
        return forces


class NodewisePreimage(NodeRows, ReportsMultipliers, Rebasable):
    """The preimage of a box under K(x₁, x₂, …) = Σ cᵢxᵢ, whose factors and values all have the same nodes."""

    def __init__(
        self, K: LinearOperator, factors: Array, target: tuple[Array, Array], bounds: tuple[Array, Array]
    ) -> None:
        self._K, self._factors, self._target, self._bounds = K, factors, target, bounds
        self._nodes = np.flatnonzero(np.isfinite(target).any(axis=0))
        self._unknowns = np.arange(factors.size).reshape(factors.shape)[:, self._nodes]
        low, high = (bound[self._nodes] for bound in target)
        super().__init__(K.domain, factors[:, self._nodes], self._unknowns, low, high, bounds)

    @staticmethod
    def of(K: LinearOperator, target: ConvexSet) -> NodewisePreimage | None:
        """K is told by its values alone, so it may be a plain function."""
        space = K.domain
        if not isinstance(space, ArrayProduct) or len(set(space.spaces)) > 1 or not hasattr(space.spaces[0], "mesh"):
            return None
        if K.codomain.dim != space.spaces[0].dim or (bounds := bounds_of(target)) is None:
            return None
        units = np.eye(len(space.spaces)).repeat(K.codomain.dim, axis=1)
        factors, probe = np.array([K(space.wrap_raw(unit)).raw for unit in units]), space.random(0)
        terms = factors * probe.raw.reshape(factors.shape)
        if not np.abs(K(probe).raw - terms.sum(axis=0)).max() <= 1e-12 * np.abs(terms).max():
            return None
        return NodewisePreimage(K, factors, bounds, (np.full(space.dim, -np.inf), np.full(space.dim, np.inf)))

    def within(self, lower: Array, upper: Array) -> NodewisePreimage | None:
        """The set's intersection with a box, if that is again of this kind."""
        low, high = lower[self._unknowns], upper[self._unknowns]
        if ((low < high) & (np.isfinite(low) | np.isfinite(high))).any():
            return None
        return NodewisePreimage(self._K, self._factors, self._target, (lower, upper))

    def multipliers_at(self, x: Vector, normal: Vector) -> Vector:
        return self.split(normal)[0]

    def split(self, normal: Vector) -> tuple[Vector, Vector]:
        """The λ of K's codomain, and what K*λ leaves of the normal for the box."""
        force, forces = self.space.dual(normal), np.zeros(self._K.codomain.dim)
        forces[self._nodes] = self.row_forces(force)
        return self._K.codomain.riesz(forces), self.space.riesz(force - (self._factors * forces).ravel())

    def rebased_to(self, space: ArraySpace) -> ConvexSet:
        return NodewisePreimage(Rebased(self._K, space, self._K.codomain), self._factors, self._target, self._bounds)


def least_turn(normals: Array, unknowns: Array, size: int) -> tuple[Matrix, Array, Array]:
    """An orthogonal matrix that takes one unknown of each node to ± its normal; those unknowns; and the signs.

    It is the least rotation that does so, which leaves a side along an axis as it is.
    """
    nodes, nearest = np.arange(normals.shape[1]), np.abs(normals).argmax(axis=0)
    signs, axis = np.sign(normals[nearest, nodes]), np.eye(len(normals))[:, nearest]
    middle = axis + signs * normals
    change = 2 * (signs * normals)[:, None] * axis - middle[:, None] * middle / middle[nearest, nodes]
    rows, columns = np.broadcast_arrays(unknowns[:, None], unknowns)
    turn = sp.eye_array(size, format="csr") + sp.csr_array(
        (change.ravel(), (rows.ravel(), columns.ravel())), (size, size)
    )
    return turn, unknowns[nearest, nodes], signs
