"""Bounds on distributed vectors."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from hilbertvi.adapters.petsc_matrix import HeldSolver, PETSc, Solver, diagonal_of, multiply, row_magnitudes
from hilbertvi.spaces.kernels.bounds.levels import sweep_damping
from hilbertvi.spaces.kernels.bounds.obstacle import SWEEPS, reduced_force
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
from hilbertvi.spaces.validation import EPS, Array, clamped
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
        solver = notes.setdefault("solver", HeldSolver(gram.mat))
        nearest, held, _, _ = self._solve(solver, gram.apply(a), notes.get("projection"))
        notes["projection"] = nearest
        block = functools.cache(lambda: Solver(gram.mat, held=held))
        return space.wrap_raw(nearest), self_adjoint(space, lambda v: space.wrap_raw(block().solve(gram.apply(v.raw))))

    def _solve(
        self, solver: HeldSolver, b: Array, guess: Array | None, rtol: float = 1e-13
    ) -> tuple[Array, Array, int, int]:
        """Active sets, with pointwise sweeps before each step. It gives x, what is held, and two counts."""
        space, lower, upper, A = self.space, self.lower_values, self.upper_values, solver.mat
        held, diagonal, before = lower == upper, diagonal_of(A), solver.iterations
        x, steps, iterations = (guess, 0, 0) if guess is not None else self._by_penalty(A, b)
        x, pinned, damping = x.clip(lower, upper), held, None
        for k in range(MOST_STEPS):
            force = multiply(A, x) - b
            noise = 100 * EPS * (diagonal * np.abs(x) + np.abs(b))
            left = np.maximum(np.abs(reduced_force(x, force, lower, upper, None)) - noise, 0)
            error, size = space._sum(
                [(left**2 / diagonal).sum(), (x * x) @ diagonal / space.dim + abs(x @ (force + b))]
            )
            is_done = error <= rtol**2 * size
            for _ in range(0 if is_done or not self._has_bounds else SWEEPS * min(k + 1, 6)):
                damping = sweep_damping(row_magnitudes(A), diagonal) if damping is None else damping
                x = (x - damping * force).clip(lower, upper)
                force = multiply(A, x) - b
            previous, held = held, pinned | (x <= lower) & (force > noise) | (x >= upper) & (force < -noise)
            if is_done:
                return x, held, steps + k, iterations + solver.iterations - before
            settled = not self._has_bounds or (k > 0 and not space._any(previous != held))
            accuracy = clamped(1e-2 * rtol * math.sqrt(size / error), 1e-12, 1e-2) if settled else 1e-2
            x = (x - solver.solve(force, held, accuracy)).clip(lower, upper)
        raise SingularMatrixError("the active sets did not settle; the matrix may not be positive definite")

    @functools.cached_property
    def _has_bounds(self) -> bool:
        lower, upper = self.lower_values, self.upper_values
        return bool(self.space._any((np.isfinite(lower) | np.isfinite(upper)) & (lower < upper)))

    def _by_penalty(self, A: Any, b: Array) -> tuple[Array, int, int]:
        """From a cold start active sets creep, so a growing penalty finds the free boundary first."""
        lower, upper, n = self.lower_values, self.upper_values, self.space.dim
        x, iterations = np.zeros(len(b)).clip(lower, upper), 0
        penalties = np.geomspace(10 / n, 3, max(2, round(math.log10(n)) + 1) * self._has_bounds)
        for penalty in penalties:
            shift = penalty * diagonal_of(A) * ((x <= lower) | (x >= upper))
            solver = Solver(A, held=lower == upper, shift=shift)
            x = x - solver.solve(multiply(A, x) - b + shift * (x - x.clip(lower, upper)), rtol=1e-3)
            iterations += solver.iterations
            del solver
            PETSc.garbage_cleanup(A.comm)
        return x, len(penalties), iterations


class DistributedNodal(NodalModel):
    """For an F whose derivative is a sum of PETSc forms."""

    def __init__(self, F: Any, box: DistributedBox) -> None:
        self._F, self._box, self.space = F, box, box.space
        self._last: tuple[Vector | None, Any] = None, None

    @staticmethod
    def of(F: Any, C: Any, nonsmooth: Any) -> DistributedNodal | None:
        box: Any = DistributedBox(C.space) if isinstance(C, WholeSpace) else box_of(C)
        if nonsmooth is not None or F.derivative is None or box is None:
            return None
        found = DistributedNodal(F, box)
        return found if found._solver_at(found.clipped(C.space.zero())) is not None else None

    def _solver_at(self, x: Vector) -> Any:
        """None if F′ is no matrix."""
        if self._last[1] is None or not (self._last[0] is x or self._F.known_affine()):
            self._last = x, None if (form := self._form(x)) is None else HeldSolver(form)
        return self._last[1]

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
        solver = self._solver_at(x)
        b = multiply(solver.mat, x.raw) - self._F.dual_value(x)
        found, _, steps, iterations = self._box._solve(solver, b, x.raw if warm else None, rtol)
        return Step(self.space.wrap_raw(found), steps, iterations)

    def slope(self, x: Vector, direction: Vector) -> float:
        return float(self.space._sum(self._F.dual_value(x) @ direction.raw))

    def _left(self, x: Vector) -> Array:
        return reduced_force(x.raw, self._F.dual_value(x), self._box.lower_values, self._box.upper_values, None)

    def correction(self, x: Vector) -> Vector:
        left = self._left(x)
        held = (left == 0) & ((x.raw <= self._box.lower_values) | (x.raw >= self._box.upper_values))
        return self.space.wrap_raw(-self._solver_at(x).solve(left, held, 1e-2))

    def unbalanced_slope(self, x: Vector, direction: Vector) -> float:
        return float(self.space._sum(self._left(x) @ direction.raw))

    def unbalanced(self, x: Vector) -> float:
        return self.space.metric.dual_norm(self._left(x))

    def resisted(self, x: Vector) -> Array:
        return self._left(x) - self._F.dual_value(x)
