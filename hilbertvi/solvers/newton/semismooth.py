"""The semismooth Newton method."""

import functools
import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Evidence, Iterate, ProjectionMethod, ReadsRun
from hilbertvi.solvers.newton.degenerate import bounded_step, off_zero
from hilbertvi.solvers.newton.nested import from_coarser, searched
from hilbertvi.solvers.newton.normal_map import NormalMapNewton
from hilbertvi.solvers.run import USUAL_TOLERANCE
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.sets.nodal import Nodal
from hilbertvi.spaces.sets.nodal_model import NodalModel
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import present, require_integer

IDLE_STEPS = 100
LINEARIZED_STEPS = 50
PATIENT_STEPS, MOST_PROBED = 12, 1500  # after these steps, a hard problem with so few unknowns gets a dense Jacobian
STEPS_BEFORE_NESTING = 3
SLOW, FAR = 0.3, 1e-3  # a step over the one before, and over the point, that call for a start from coarser levels
NO_STEP = "no Newton step reduces the residual"
# The linearised problems are solved to a share of the run's accuracy, and ever more closely if the run goes on.
INNER_SHARE, LOOSEST_INNER, INNER_TIGHTENING, TIGHTEST_INNER = 1e-2, 1e-6, 1e-2, 1e-16


@dataclass(frozen=True, kw_only=True, repr=False)
class Newton(ProjectionMethod, ReadsRun):
    """Semismooth Newton, which on a box is the primal-dual active set method.

    It converges superlinearly near a regular solution, and its safeguards make it converge from any
    start if F is monotone. Every iterate is feasible. Each step solves a linear system by GMRES in
    the space's inner product; where that is slow and the derivative has a sparse form, it factorises.
    Without a derivative it takes differences, at one evaluation of F for each inner iteration.

    On a box, or with no constraint, a derivative that is a sparse form gets a faster route. Each iteration
    solves the linearised problem whole, by active sets with nested iteration and multigrid. Then
    `inner_iterations` are those of the linear solver on the finest level, and ``details["newton_steps"]``
    counts the active-set steps there. A small problem on a box whose active sets will not settle takes that
    route too, with a Jacobian that is found column by column. If they will not settle in a convex control problem,
    the iterates of `InteriorPoint` follow.

    Parameters
    ----------
    max_inner_iterations
        The most GMRES iterations in one step.
    """

    max_inner_iterations: int = 1000

    assumes = "F is piecewise smooth, and monotone unless the start is near a solution"
    improves_start = bears_inexact_values = True

    def __post_init__(self) -> None:
        require_integer("max_inner_iterations", self.max_inner_iterations, 1)

    def certificates(self, problem: VariationalInequality) -> tuple[Evidence, ...]:
        return Evidence.NODAL, Evidence.NATURAL

    def default_start(self, problem: VariationalInequality) -> Vector | None:
        """Zero, clipped to the bounds. If F fails at the cliffs which that leaves, the projection of zero follows."""
        if (nodal := problem.nodal_model) is None:
            return None
        start = nodal.clipped(problem.space.zero())
        is_safe = problem.operator.known_affine() or not start.norm() or math.isfinite(nodal.slope(start, start))
        return start if is_safe else None

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        accuracy = USUAL_TOLERANCE if self.run is None else self.run.accuracy
        warm = self.run is not None and self.run.start_is_given
        if (nodal := problem.nodal_model) is not None:
            start = yield from _linearized_steps(problem, nodal, start, accuracy, warm)
        elif problem.space.dim is not None and problem.space.dim <= MOST_PROBED:
            nodal = Nodal.of(problem.operator, problem.feasible_set, problem.nonsmooth, probes=True)
            if nodal is not None:
                if (start := (yield from self._normal_map_steps(problem, start, may_yield_to_matrix=True))) is None:
                    return NO_STEP
                start = yield from _linearized_steps(problem, nodal, start, accuracy, warm)
        yield from self._normal_map_steps(problem, start, may_yield_to_matrix=False)
        return NO_STEP

    def _normal_map_steps(
        self, problem: VariationalInequality, start: Vector, may_yield_to_matrix: bool
    ) -> Generator[Iterate, None, Any]:
        """Returns None when no step helps, or the best point once a whole Jacobian would be the cheaper way on."""
        stretch = None if self.run is None else self.run.stretch_at(problem, start)
        newton = NormalMapNewton(problem, start, self.max_inner_iterations, stretch=stretch)
        least, idle, work, patience = math.inf, 0, 0, problem.steps_before_barrier
        for k in itertools.count():
            point, count = newton.point, newton.take_krylov_count()
            yield Iterate(point.x, point.value, inner_iterations=count)
            merit, work = point.imbalance().norm(), work + count
            least, idle = (merit, 0) if merit < 0.99 * least else (least, idle + 1)
            if may_yield_to_matrix and k >= PATIENT_STEPS and work >= problem.space.dim / 2 and newton.has_struggled:
                return newton.best.x
            if k >= patience and newton.has_struggled and problem.cone_model is not None:
                patience = math.inf
                yield from (Iterate(x, inner_iterations=1) for x in _central_path(problem, start))
            if idle >= IDLE_STEPS or not newton.step():
                break
        return None


def _central_path(problem: VariationalInequality, start: Vector) -> Iterator[Vector]:
    """The interior-point method's iterates, whose number hardly depends on the conditioning."""
    return (problem.feasible_set.project(x) for x, _ in present(problem.cone_model).points(start))


def _linearized_steps(
    problem: VariationalInequality, nodal: NodalModel, start: Vector, accuracy: float, warm: bool
) -> Generator[Iterate, None, Vector]:
    """Josephy's method. It returns where it is if the linearised problem cannot be solved or stops helping."""
    x, steps, affine = nodal.clipped(start), 0, problem.operator.known_affine()
    rtol = min(INNER_SHARE * accuracy, LOOSEST_INNER)
    may_nest, last_move = not affine, math.inf
    step_from = nodal.newton_point if affine else functools.partial(bounded_step, nodal)
    for k in range(LINEARIZED_STEPS):
        try:
            found = step_from(x, warm or k > 0, max(rtol, TIGHTEST_INNER))
        except SingularMatrixError:
            if not affine and not x.norm() and (moved := off_zero(nodal, x)) is not None:
                x = moved
                continue
            if may_nest and (nested := from_coarser(nodal, x)) is not None:
                x, may_nest = nested, False
                continue
            break
        move = (found.point - x).norm()
        if may_nest and k >= STEPS_BEFORE_NESTING and move > max(SLOW * last_move, FAR * x.norm()):
            may_nest = False
            if (nested := from_coarser(nodal, x)) is not None:
                x = nested
                continue
        last_move = move
        steps, rtol = steps + found.newton_steps, rtol * INNER_TIGHTENING
        if (following := found.point if affine else searched(nodal, x, found.point, problem.nonsmooth)) is None:
            break
        if (following - x).norm() > 0:
            x = following
            yield Iterate(x, inner_iterations=found.linear_iterations, details={"newton_steps": steps})
        elif rtol < TIGHTEST_INNER:
            break
    return x
