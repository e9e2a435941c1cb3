"""Bounds on distributed vectors."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from hilbertvi.adapters.petsc_matrix import PETSc, Solver, diagonal_of, multiply
from hilbertvi.spaces.kernels.bounds.obstacle import reduced_force
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.operators.algebra import terms_of
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.sets.abilities.differentiable import DifferentiableProjection, self_adjoint
from hilbertvi.spaces.sets.abilities.nodal import NodalBounds
from hilbertvi.spaces.sets.base import EmptySetError
from hilbertvi.spaces.sets.box import box_of
from hilbertvi.spaces.sets.nodal_model import NodalModel, Step
from hilbertvi.spaces.sets.whole_space import WholeSpace
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, Array
from hilbertvi.spaces.warm_starts import Notebook

MOST_STEPS = 200


class DistributedBox(DifferentiableProjection, NodalBounds):
    """What `Box` gives on a `PetscSpace`."""

    def __init__(self, space: Any, lower: Any = None, upper: Any = None, *, fixed: Any = None) -> None:
        super().__init__(space)
        if lower is not None or upper is not None:
            space.require_point_values()
        low = space._local("lower", -math.inf if lower is None else lower)
        high = space._local("upper", math.inf if upper is None else upper)
        values = np.where(space.metric.free, math.nan if fixed is None else space._fixed_values(fixed), 0.0)
        if space._any(~(low <= high) | (values < low - 1e-12) | (values > high + 1e-12)):
            raise EmptySetError("the bounds are crossed or NaN, or contradict the boundary values. Give lower ≤ upper.")
        self.lower_values, self.upper_values = (np.where(np.isnan(values), bound, values) for bound in (low, high))
        self._notebook = Notebook()

    def bounds_at_nodes(self) -> tuple[Array, Array]:
        """Those of this process."""
        return self.lower_values, self.upper_values

    def holds_point(self, x: Vector) -> bool:
        slack = 1e-10 * np.abs(x.raw) + 1e-15
        return not self.space._any(~((self.lower_values - slack <= x.raw) & (x.raw <= self.upper_values + slack)))

    def linearized_projection(self, z: Vector) -> tuple[Vector, LinearOperator]:
        space, gram, a = self.space, self.space.metric, z.raw
        if gram.weights is not None:
            free = (a >= self.lower_values) & (a <= self.upper_values) & (self.lower_values < self.upper_values)
            return space.wrap_raw(a.clip(self.lower_values, self.upper_values)), self_adjoint(
                space, lambda v: space.wrap_raw(free * v.raw)
            )
        if not math.isfinite(z.norm()):
            return z, Identity(space)
        notes = self._notebook.notes()
        nearest, held, _, _ = self._solve(gram.mat, gram.apply(a), notes.get("projection"))
        notes["projection"] = nearest
        block = functools.cache(lambda: Solver(gram.mat, held=held))
        return space.wrap_raw(nearest), self_adjoint(space, lambda v: space.wrap_raw(block().solve(gram.apply(v.raw))))

    def _solve(self, A: Any, b: Array, guess: Array | None, rtol: float = 1e-13) -> tuple[Array, Array, int, int]:
        """Active sets. From a cold start they creep, so a growing penalty finds the free boundary first."""
        space, lower, upper, diagonal = self.space, self.lower_values, self.upper_values, diagonal_of(A)
        pinned, steps, iterations = lower == upper, 0, 0
        x = (np.zeros(len(b)) if guess is None else guess).clip(lower, upper)

        def corrected(force: Array, rtol: float, held: Array, shift: Array | None = None) -> Array:
            nonlocal steps, iterations
            solver = Solver(A, held=held, shift=shift)
            step = solver.solve(force, rtol=rtol)
            steps, iterations = steps + 1, iterations + solver.iterations
            PETSc.garbage_cleanup(A.comm)
            return x - step

        if guess is None and space._any(np.isfinite(lower) & ~pinned | np.isfinite(upper) & ~pinned):
            for penalty in np.geomspace(10 / space.dim, 3, max(2, round(math.log10(space.dim)) + 1)):
                shift = penalty * diagonal * ((x <= lower) | (x >= upper))
                x = corrected(multiply(A, x) - b + shift * (x - x.clip(lower, upper)), 1e-3, pinned, shift)
        held = pinned
        for k in range(MOST_STEPS):
            x = x.clip(lower, upper)
            force = multiply(A, x) - b
            noise = 100 * EPS * (diagonal * np.abs(x) + np.abs(b))
            left = np.maximum(np.abs(reduced_force(x, force, lower, upper, None)) - noise, 0)
            error, size = space._sum(
                [(left**2 / diagonal).sum(), (x * x) @ diagonal / space.dim + abs(x @ (force + b))]
            )
            before, held = held, pinned | (x <= lower) & (force > noise) | (x >= upper) & (force < -noise)
            if error <= rtol**2 * size:
                return x, held, steps, iterations
            x = corrected(force, 1e-3 if k == 0 or space._any(before != held) else 1e-10, held)
        raise SingularMatrixError("the active sets did not settle; the matrix may not be positive definite")


class DistributedNodal(NodalModel):
    """For an F whose derivative is a sum of PETSc forms."""

    def __init__(self, F: Any, box: DistributedBox) -> None:
        self._F, self._box, self.space = F, box, box.space

    @staticmethod
    def of(F: Any, C: Any, nonsmooth: Any) -> DistributedNodal | None:
        box: Any = DistributedBox(C.space) if isinstance(C, WholeSpace) else box_of(C)
        if nonsmooth is not None or F.derivative is None or box is None:
            return None
        found = DistributedNodal(F, box)
        return found if found._form(found.clipped(C.space.zero())) is not None else None

    def _form(self, x: Vector) -> Any:
        J, total = self._F.derivative_at(x), None
        for weight, A in terms_of(getattr(J, "counted", J)):
            mat = self.space.metric.mat if isinstance(A, Identity) else getattr(A, "_distributed_form", lambda: None)()
            if mat is None:
                return None
            if total is None:
                (total := mat.copy()).scale(weight)
            else:
                total.axpy(weight, mat)
        return total

    def clipped(self, x: Vector) -> Vector:
        inside = x.raw.clip(self._box.lower_values, self._box.upper_values)
        return self.space.wrap_raw(inside) if self.space._any(inside != x.raw) else x

    def newton_point(self, x: Vector, warm: bool, rtol: float) -> Step:
        form = self._form(x)
        found, _, steps, iterations = self._box._solve(
            form, multiply(form, x.raw) - self._F.dual_value(x), x.raw if warm else None, rtol
        )
        return Step(self.space.wrap_raw(found), steps, iterations)

    def slope(self, x: Vector, direction: Vector) -> float:
        return float(self.space._sum(self._F.dual_value(x) @ direction.raw))

    def _left(self, x: Vector) -> Array:
        return reduced_force(x.raw, self._F.dual_value(x), self._box.lower_values, self._box.upper_values, None)

    def correction(self, x: Vector) -> Vector:
        left = self._left(x)
        held = (left == 0) & ((x.raw <= self._box.lower_values) | (x.raw >= self._box.upper_values))
        return self.space.wrap_raw(-Solver(self._form(x), held=held).solve(left, rtol=1e-3))

    def unbalanced_slope(self, x: Vector, direction: Vector) -> float:
        return float(self.space._sum(self._left(x) @ direction.raw))

    def unbalanced(self, x: Vector) -> float:
        return self.space.metric.dual_norm(self._left(x))

    def resisted(self, x: Vector) -> Array:
        return self._left(x) - self._F.dual_value(x)
