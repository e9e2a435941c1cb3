"""Problems whose constraints act node by node: a box or no constraint, with or without an L¹ term."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.array_space import ArraySpace, Euclidean
from hilbertvi.spaces.kernels.bounds.obstacle import Obstacle, Solution, reduced_force, resistance
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError, is_symmetric
from hilbertvi.spaces.kernels.linear.hierarchy import GalerkinLevel, in_rows, submatrix
from hilbertvi.spaces.kernels.linear.plan import is_mass_like, suits_iteration
from hilbertvi.spaces.kernels.linear.rigid import free_motions, is_borne, require_held, require_supported
from hilbertvi.spaces.kernels.linear.solver import require_no_floating_part, solver_for
from hilbertvi.spaces.operators.differences import derivative_or_differences
from hilbertvi.spaces.operators.inverse import singular_error
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.operators.probing import probed_form
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.box import Box, box_of
from hilbertvi.spaces.sets.coarse_problem import CoarseOperator
from hilbertvi.spaces.sets.nodal_model import Coarser, NodalModel, Step, clipped_to
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.terms.convex_function import ConvexFunction
from hilbertvi.spaces.terms.l1_norm import L1Norm
from hilbertvi.spaces.validation import Array, Matrix

COARSE_MODEL_SIZE = 3000
CORRECTION_ACCURACY = 3e-2  # in energy; an estimate of the error needs no more


class Nodal(NodalModel):
    """Works on the derivative M·F(x), so that an operator that is a sparse form costs no Riesz solve."""

    def __init__(self, F: Operator, box: Box, kinks: Array | None, probes: bool = False) -> None:
        self._F, self.space, self._probes = F, box.space, probes
        self._bounds = box.lower_values, box.upper_values, kinks
        self._last_form: tuple[Vector | None, Matrix, bool] = None, None, False
        self._last_size: tuple[Vector | None, float] = None, 0.0
        self._last_solution: tuple[Matrix, Solution] | None = None

    @staticmethod
    def of(F: Operator, C: ConvexSet, nonsmooth: ConvexFunction | None, probes: bool = False) -> Nodal | None:
        """None unless F is made of sparse forms, the set is a box or the space, and any other term is an L¹ norm.

        If it `probes`, any F will do, and its Jacobian is found column by column.
        """
        box = box_of(C) if isinstance(C.space, ArraySpace) else None
        kinks = None if nonsmooth is None else nonsmooth.kinks_at_nodes()
        if box is None or (nonsmooth is not None and kinks is None):
            return None
        found = Nodal(F, box, kinks, probes)
        if probes or F.derivative is None:
            return found if probes else None
        try:
            with np.errstate(all="ignore"):
                return found if sp.issparse(F.derivative_at(found.clipped(C.space.zero())).form_matrix()) else None
        except (ArithmeticError, ValueError):  # F need not be defined there
            return None

    def clipped(self, x: Vector) -> Vector:
        return clipped_to(x, *self._bounds[:2])

    def newton_point(self, x: Vector, warm: bool, rtol: float) -> Step:
        self._require_solvable(x)
        (form, symmetric), b = self._form(x), self._F.dual_value(x)
        if self._is_unbounded and not (form.diagonal() > 0).all():  # a saddle point, which active sets do not suit
            return Step(self.space.wrap_raw(x.raw - solver_for(form, self.space.layout).solve(b)), 1, 1)
        motions = self._motions(x)
        problem = Obstacle(form, form @ x.raw - b, *self._bounds, symmetric, self.space.layout, motions)
        found = self._solved(problem, x.raw if warm else None, rtol)
        self._last_solution = form, found
        return Step(self.space.wrap_raw(found.x), found.steps, found.iterations)

    def _solved(self, problem: Obstacle, guess: Array | None, rtol: float) -> Solution:
        return problem.solve(guess, rtol)

    @cached_property
    def _is_unbounded(self) -> bool:
        lower, upper, kinks = self._bounds
        return not (np.isfinite(lower).any() or np.isfinite(upper).any() or kinks is not None)

    def _require_solvable(self, x: Vector) -> None:
        form, (lower, upper, kinks) = self._form(x)[0], self._bounds
        if self.space.layout.near_null is not None and self._F.known_affine():
            held = np.isfinite(lower) | np.isfinite(upper) | (kinks is not None and kinks > 0)
            require_held(form, self.space.layout, [sp.eye_array(len(held), format="csr")[np.flatnonzero(held)]])
        if self._is_unbounded:
            try:
                require_no_floating_part(form)
            except SingularMatrixError:
                if not self._probes and not (self._form(x + self.space.random(0))[0] - form).count_nonzero():  # affine
                    raise ValueError(str(singular_error("the operator"))) from None
                raise

    def _motions(self, x: Vector) -> Array | None:
        """Those of a body that only its bounds can hold."""
        lower, upper, kinks = self._bounds
        if self.space.layout.near_null is None or kinks is not None or not self._F.known_affine():
            return None
        fixed = sp.eye_array(len(lower), format="csr")[np.flatnonzero(lower == upper)]
        if (motions := free_motions(self._form(x)[0], self.space.layout, [fixed])) is not None:
            require_supported(motions, self._F.dual_value(self.space.zero()), lower, upper)
        return motions

    def doubt_at(self, x: Vector) -> str:
        if (motions := self._motions(x)) is None:
            return ""
        lower, upper, _ = self._bounds
        if is_borne(motions, self._force(x) * ((x.raw <= lower) | (x.raw >= upper)), lower == upper):
            return ""
        return (
            "The body is free to move on the nodes that bear it, so its displacement is not unique and may be far too "
            "large. Hold it with fixed=, or refine the mesh there. On a curved side, give Contact the obstacle's "
            "normal as direction=."
        )

    def _force(self, x: Vector) -> Array:
        """What the bounds have to resist."""
        return self._F.dual_value(x)

    def _form(self, x: Vector) -> tuple[Matrix, bool]:
        """That of F′(x), and whether it is symmetric. The method and the certificate both ask for it."""
        point, form, symmetric = self._last_form
        if point is None or not (point is x or self._F.known_affine()):
            A = derivative_or_differences(self._F, x, x.norm())
            form = A.form_matrix()
            form = probed_form(A) if form is None else in_rows(form)
            self._last_form = x, form, (symmetric := A.known_symmetric or is_symmetric(form))
        return form, symmetric

    def correction(self, x: Vector) -> Vector:
        (form, symmetric), force = self._form(x), self._F.dual_value(x)
        left = reduced_force(x.raw, force, *self._bounds)
        return self.space.wrap_raw(self._response(x, form, symmetric, left)(-left, CORRECTION_ACCURACY))

    def _response(self, x: Vector, form: Matrix, symmetric: bool, left: Array) -> Callable[[Array, float], Array]:
        """That of the free unknowns to a force. The last solve's will do if they still fit."""
        if self._last_solution is not None:
            solved, found = self._last_solution
            if solved is form and found.respond is not None and not left[~found.free].any():
                return found.respond
        low, high = resistance(x.raw, *self._bounds)
        free = (left != 0) | (low == high)
        solver = solver_for(submatrix(form, free, free), self.space.layout.keeping(free), symmetric, once=True)

        def respond(force: Array, rtol: float) -> Array:
            change = np.zeros(len(force))
            change[free] = solver.solve(force[free], rtol=rtol)
            return change

        return respond

    def steepest_descent(self, x: Vector) -> Vector | None:
        if self._bounds[2] is not None or not sp.issparse(gram := self.space.metric.matrix):
            return None
        left = reduced_force(x.raw, self._F.dual_value(x), *self._bounds)
        return self.space.wrap_raw(self._response(x, in_rows(gram), True, left)(-left, CORRECTION_ACCURACY))

    def stiffened_point(self, x: Vector, stiffness: float, rtol: float) -> Step:
        form, symmetric = self._form(x)
        form = sp.csr_array(form + stiffness * self.space.metric.matrix)
        problem = Obstacle(form, form @ x.raw - self._F.dual_value(x), *self._bounds, symmetric, self.space.layout)
        found = self._solved(problem, x.raw, rtol)
        return Step(self.space.wrap_raw(found.x), found.steps, found.iterations)

    def unbalanced_slope(self, x: Vector, direction: Vector) -> float:
        return float(reduced_force(x.raw, self._force(x), *self._bounds) @ direction.raw)

    def slope(self, x: Vector, direction: Vector) -> float:
        return float(self._F.dual_value(x) @ direction.raw)

    def unbalanced(self, x: Vector) -> float:
        if self._last_size[0] is not x:
            left = reduced_force(x.raw, self._force(x), *self._bounds)
            self._last_size = x, self.space.metric.dual_norm(left) if np.isfinite(left).all() else np.nan
        return self._last_size[1]

    def resisted(self, x: Vector) -> Array:
        return reduced_force(x.raw, self._force(x), *self._bounds) - self._F.dual_value(x)

    def coarser(self, x: Vector) -> Coarser | None:
        lower, upper, kinks = self._bounds
        if self._probes or kinks is not None or len(self.space.layout.coarsenings) == 0:
            return None
        F = CoarseOperator(self._F)
        nodes = F.coarsening.nodes
        model = Nodal(F, Box(F.domain, lower[nodes], upper[nodes]), None)
        return Coarser(model, F.domain.wrap_raw(x.raw[nodes]), lambda found: self.clipped(F.prolonged(found)))

    def coarse_model(self) -> tuple[Operator, Box, L1Norm | None] | None:
        if self.space.layout.near_null is not None:
            return None
        gram, (lower, upper, kinks) = self.space.metric.matrix, self._bounds
        if self.space.dim <= COARSE_MODEL_SIZE or not suits_iteration(gram, self.space.layout) or is_mass_like(gram):
            return None
        level, chain = self.space.metric.level, []
        while level.matrix.shape[0] > COARSE_MODEL_SIZE and level.coarsening is not None:
            chain.append(level)
            lower, upper, level = lower[level.coarsening.nodes], upper[level.coarsening.nodes], level.coarser
        small = Euclidean(len(lower), (level.matrix + level.matrix.T) / 2)

        def coarse_value(x: Vector) -> Vector:
            fine = x.raw
            for finer in reversed(chain):
                fine = finer.coarsening.prolongation @ fine
            return small.riesz(_restricted(chain, self._F.dual_value(self.space.wrap_raw(fine))))

        norm = None if kinks is None else L1Norm(small, np.abs(_restricted(chain, kinks)))
        return Operator(small, coarse_value), Box(small, lower, upper), norm


def _restricted(chain: list[GalerkinLevel], derivative: Array) -> Array:
    for level in chain:
        derivative = level.restriction @ derivative
    return derivative
