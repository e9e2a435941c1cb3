"""Problems whose constraints act node by node: a box or no constraint, with or without an L¹ term."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.array_space import ArraySpace, Euclidean
from hilbertvi.spaces.kernels.factorization import SingularMatrixError, is_symmetric
from hilbertvi.spaces.kernels.hierarchy import Level
from hilbertvi.spaces.kernels.linear_solver import is_mass_like, require_no_floating_part, suits_iteration
from hilbertvi.spaces.kernels.obstacle import Obstacle, reduced_force
from hilbertvi.spaces.l1_norm import L1Norm
from hilbertvi.spaces.operators.inverse import singular_error
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.base import WholeSpace
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array

COARSE_MODEL_SIZE = 3000


class Step(NamedTuple):
    point: Vector
    newton_steps: int
    linear_iterations: int


class Nodal:
    """Works on the derivative M·F(x), so that an operator that is a sparse form costs no Riesz solve."""

    def __init__(self, F: Operator, box: Box, norm: L1Norm | None) -> None:
        self._F, self._box, self._norm, self.space = F, box, norm, box.space
        self._bounds = box._lower, box._upper, None if norm is None else norm._weights

    @staticmethod
    def of(F: Operator, C: Any, nonsmooth: Any) -> Nodal | None:
        """None unless F is made of sparse forms, the set is a box or the space, and any other term is an L¹ norm."""
        nodal = type(C) in (Box, WholeSpace) and isinstance(C.space, ArraySpace) and F.derivative is not None
        if not nodal or not (nonsmooth is None or type(nonsmooth) is L1Norm):
            return None
        found = Nodal(F, C if isinstance(C, Box) else Box(C.space), nonsmooth)
        try:
            with np.errstate(all="ignore"):
                return found if sp.issparse(F._derivative(found.clipped(C.space.zero()))._form()) else None
        except (ArithmeticError, ValueError):  # F need not be defined there
            return None

    def clipped(self, x: Vector) -> Vector:
        inside = x._data.clip(*self._bounds[:2])
        return x if np.array_equal(inside, x._data) else self.space._wrap(inside)

    def newton_point(self, x: Vector, warm: bool, rtol: float) -> Step:
        """The solution with F linearised at x. Raises SingularMatrixError."""
        A = self._F._derivative(x)
        form, (lower, upper, kinks) = sp.csr_array(A._form()), self._bounds
        if not (np.isfinite(lower).any() or np.isfinite(upper).any() or self._norm):
            try:
                require_no_floating_part(form)
            except SingularMatrixError:
                if not (self._F._derivative(x + self.space.random(0))._form() - form).count_nonzero():  # F is affine
                    raise ValueError(str(singular_error("the operator"))) from None
                raise
        symmetric = A._symmetric or is_symmetric(form)
        b = form @ x._data - self._F._dual(x)
        found = Obstacle(form, b, lower, upper, kinks, symmetric, self.space._layout).solve(
            x._data if warm else None, rtol
        )
        return Step(self.space._wrap(found.x), found.steps, found.iterations)

    def slope(self, x: Vector, direction: Vector) -> float:
        """⟨F(x), direction⟩."""
        return float(self._F._dual(x) @ direction._data)

    def unbalanced(self, x: Vector) -> float:
        """‖F(x) + λ‖, to a few digits, for the λ of the normal cone that cancels F(x) node by node."""
        left = reduced_force(x._data, self._F._dual(x), *self._bounds)
        return self.space._gram.dual_norm(left) if np.isfinite(left).all() else np.nan

    def resisted(self, x: Vector) -> Array:
        """That λ, as a derivative."""
        force = self._F._dual(x)
        return reduced_force(x._data, force, *self._bounds) - force

    def coarse_model(self) -> tuple[Operator, Box, L1Norm | None] | None:
        """The problem on a subspace small enough to project in at no cost, if there is a need for one."""
        gram, (lower, upper, kinks) = self.space._gram.matrix, self._bounds
        if self.space.dim <= COARSE_MODEL_SIZE or not suits_iteration(gram, self.space._layout) or is_mass_like(gram):
            return None
        level, chain = self.space._gram.level, []
        while level.matrix.shape[0] > COARSE_MODEL_SIZE and level.coarsening is not None:
            chain.append(level)
            lower, upper, level = lower[level.coarsening.nodes], upper[level.coarsening.nodes], level.coarser
        small = Euclidean(len(lower), (level.matrix + level.matrix.T) / 2)

        def coarse_value(x: Vector) -> Vector:
            fine = x._data
            for finer in reversed(chain):
                fine = finer.coarsening.prolongation @ fine
            return small.riesz(_restricted(chain, self._F._dual(self.space._wrap(fine))))

        norm = None if kinks is None else L1Norm(small, np.abs(_restricted(chain, kinks)))
        return Operator(small, coarse_value), Box(small, lower, upper), norm


def _restricted(chain: list[Level], derivative: Array) -> Array:
    for level in chain:
        derivative = level.restriction @ derivative
    return derivative
