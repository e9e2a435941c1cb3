"""Bounds on the coefficients."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.array_space import ArraySpace, Euclidean, require_array_space
from hilbertvi.spaces.kernels.active_set import BoxSolution, solve_on_box, state_of
from hilbertvi.spaces.kernels.realization import Realization
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.operators.matrix import ArrayOperator, Diagonal
from hilbertvi.spaces.sets.base import ConvexSet, EmptySetError, within_rounding
from hilbertvi.spaces.sets.cut import Cut
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.validation import Array


class Box(ConvexSet):
    """{x : lower ≤ x ≤ upper at the nodes}.

    The projection is the nearest point in the norm of the space. That is clipping only if the Gram
    matrix is diagonal; otherwise an active-set method finds it. Above degree 1, a function can
    overshoot between its nodes.

    Its multiplier is the vector λ in F(x) + λ = 0.

    Parameters
    ----------
    lower, upper
        A number, a vector, an array of nodal values or, on a mesh, a function. None or an infinite
        value means no bound.
    """

    def __init__(self, space: Space, lower: Any = None, upper: Any = None) -> None:
        super().__init__(require_array_space("Box", space))
        self._lower = self._bound("lower", lower, -math.inf)
        self._upper = self._bound("upper", upper, math.inf)
        crossed = (self._lower > self._upper) | (self._lower == math.inf) | (self._upper == -math.inf)
        if crossed.any():
            i = int(crossed.argmax())
            raise EmptySetError(
                f"the bounds are crossed at {crossed.sum()} of {space.dim} nodes, so the box is empty: at node "
                f"{i}, lower = {self._lower[i]:g} and upper = {self._upper[i]:g}. Give lower ≤ upper."
            )

    def _bound(self, name: str, value: Any, default: float) -> Array:
        values = self.space._nodal_values(name, default if value is None else value)
        if np.isnan(values).any():
            raise ValueError(f"{name} holds NaN. Where there is no bound, use {default}.")
        return values

    def project(self, x: Vector) -> Vector:
        if not (isinstance(x, Vector) and x._space is self.space):
            self.space._require("the point to project", x)
        if self.space._gram.weights is None:
            return self._linearize(x)[0]
        return self.space._wrap(x._data.clip(self._lower, self._upper))

    def _contains(self, x: Vector) -> bool:
        return within_rounding(self._level(x), np.abs(x._data).max())

    def _level(self, x: Vector) -> float:
        return max(float(np.maximum(self._lower - x._data, x._data - self._upper).max()), -1e300)

    def _cuts(self, x: Vector, above: float = 0.0) -> list[Cut]:
        """The bound at the worst node, and an average of all those that are exceeded."""
        over, under = x._data - self._upper, self._lower - x._data
        excess, sign = np.maximum(over, under), np.where(over > under, 1.0, -1.0)
        if not excess.max() > above:
            return []
        choices = [(np.arange(len(excess)) == excess.argmax()).astype(float)]
        if above > -math.inf and np.count_nonzero(excess > above) > 1:
            choices.append(self.space._nodal_weights() * np.maximum(excess - above, 0))
        bounds, cuts = np.where(over > under, self._upper, self._lower), []
        for weights in choices:
            normal = self.space.riesz(weights := sign * weights / weights.sum())
            cuts.append(Cut(normal, float(weights[weights != 0] @ bounds[weights != 0]), {None: normal}))
        return cuts

    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        a, lower, upper = z._data, self._lower, self._upper
        if self.space._gram.weights is not None:
            return self.project(z), Diagonal(self.space, (a >= lower) & (a <= upper) & (lower < upper))
        state = state_of(a, lower, upper)
        if not np.isfinite(a).all() or not (state.any() or (lower == upper).any()):
            return z, Identity(self.space)
        # Solving for the correction keeps rounding in proportion to the distance.
        found = solve_on_box(self.space._gram.matrix, np.zeros(len(a)), lower - a, upper - a, state, definite=True)
        x = np.where(found.state == 0, (a + found.x).clip(lower, upper), np.where(found.state < 0, lower, upper))
        return self.space._wrap(x), _FaceProjector(self.space, found)

    def _residual(self, x: Vector, value: Vector) -> Vector:
        if self.space._gram.weights is None:
            return super()._residual(x, value)
        return self.space._wrap(value._data.clip(x._data - self._upper, x._data - self._lower))

    def _rebased(self, space: Any) -> ConvexSet:
        return Box(space, self._lower, self._upper)

    def _cheap_twin(self) -> ConvexSet:
        if self.space._gram.weights is not None:
            return self
        return self._rebased(Euclidean(self.space.dim, self.space._nodal_weights()))

    def _caveats(self) -> tuple[str, ...]:
        if getattr(self.space, "degree", 0) > 1:
            return (
                f"bounds hold at the nodes only: at degree {self.space.degree} a function can overshoot between them",
            )
        return ()


def merge_boxes(boxes: list[Box]) -> Box:
    return Box(boxes[0].space, np.max([b._lower for b in boxes], 0), np.min([b._upper for b in boxes], 0))


def share_multiplier(boxes: list[Box], normal: Vector) -> list[Vector]:
    """Gives the force at each node to the box whose bound is the tightest there."""
    force = normal.space.dual(normal)
    owner = np.where(force > 0, np.argmin([b._upper for b in boxes], 0), np.argmax([b._lower for b in boxes], 0))
    return [normal.space.riesz(force * (owner == i)) for i in range(len(boxes))]


class _FaceProjector(ArrayOperator):
    """The orthogonal projector onto the vectors that vanish at the active nodes."""

    def __init__(self, space: ArraySpace, solution: BoxSolution) -> None:
        self.domain = self.codomain = space
        self._free, self._block = solution.state == 0, solution.free_block

    def _multiply(self, a: Array) -> Array:
        result = np.zeros(len(a))
        result[self._free] = self._block.solve(self.domain._gram.apply(a)[self._free])
        return result

    def _adjoint(self) -> LinearOperator:
        return self

    def _pieces(self) -> Realization:
        n, gram = self.domain.dim, sp.csr_array(self.domain._gram.matrix)
        extend = sp.eye_array(n, format="csc")[:, self._free]
        return Realization(sp.csr_array((n, n)), extend, self._block.matrix, gram[self._free])
