"""The default method for sparse linear constraints."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Evidence, Iterate, Method
from hilbertvi.solvers.newton.augmented_lagrangian import CONTRADICTION, multiplier_steps
from hilbertvi.solvers.newton.lagrangian import Lagrangian
from hilbertvi.solvers.newton.line_search import monotone_search
from hilbertvi.solvers.steps import guarded, stretch_along_value
from hilbertvi.spaces.kernels.bounds.polyhedral import InfeasibleError
from hilbertvi.spaces.operators.differences import derivative_or_differences
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.operators.probing import TooDenseError, can_be_probed
from hilbertvi.spaces.sets.abilities.polyhedral import plane_count_of
from hilbertvi.spaces.sets.polyhedral_model import PolyhedralModel
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import present

MOST_STEPS = 60
MOST_POLISHES = 4  # after as many steps that were as good as exact, more will not help
ZOOM = 1e2  # each further one is solved on a scale finer by this
NEARLY_LINEAR = 1e-5  # the error of the linearisation, relative to F, at which the active constraints are known
MANY_ROWS = 30  # beyond which a set's own projection is slower than a sparse QP


@dataclass(frozen=True, repr=False)
class SequentialQP(Method):
    """Josephy's Newton method, for a monotone F on a set of linear equalities and inequalities.

    It takes boxes, half-spaces, simplices, their preimages under operators with a sparse form, and any
    intersection or product of those. An iteration linearises F, which need not be symmetric, and has the
    interior-point solver PIQP solve that problem whole. Newton's method on the active constraints then
    removes what the barrier left. If the steps stop gaining, `AugmentedLagrangian` goes on from there.

    F′ must be a matrix, or the space a `Euclidean` one. There a missing matrix is found at one evaluation of
    F for each unknown. `inner_iterations` are PIQP's, and the certificate is ``"kkt"``.
    """

    assumes = "F is monotone and smooth"
    improves_start = True

    def certificates(self, problem: VariationalInequality) -> tuple[Evidence, ...]:
        return Evidence.ROWS, Evidence.NATURAL

    def misfit(self, problem: VariationalInequality) -> str | None:
        if problem.nonsmooth is not None:
            return "it cannot treat a nonsmooth term"
        if problem.polyhedral_model is None or not problem.polyhedral_model.row_count:
            return (
                f"it needs linear constraints with a matrix, beyond mere bounds, which {problem.feasible_set!r} lacks"
            )
        if not (can_be_probed(problem.space) or _has_a_matrix(problem)):
            return "it needs a derivative with a matrix, such as a MatrixOperator"
        return None

    def is_good_default(self, problem: VariationalInequality) -> bool:
        C = problem.feasible_set
        return not C.offers("project") or plane_count_of(C) > MANY_ROWS

    def default_start(self, problem: VariationalInequality) -> Vector:
        return present(problem.polyhedral_model).clipped(problem.space.zero())

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        model = present(problem.polyhedral_model)
        try:
            latest = yield from _linearized_steps(problem, model, model.clipped(start))
        except InfeasibleError:
            return CONTRADICTION
        except TooDenseError:
            latest = Iterate(start)
        return (yield from multiplier_steps(problem, model.splitting, latest.x, latest.multipliers))


def _has_a_matrix(problem: VariationalInequality) -> bool:
    if (derivative := problem.operator.derivative) is None:
        return False
    try:
        return derivative(present(problem.polyhedral_model).clipped(problem.space.zero())).form_matrix() is not None
    except (ArithmeticError, ValueError):  # F need not be defined there
        return False


def _linearized_steps(
    problem: VariationalInequality, model: PolyhedralModel, x: Vector
) -> Generator[Iterate, None, Iterate]:
    F, latest, polishes, feasible = problem.operator, Iterate(x), 0, False
    value = F(x)
    for _ in range(MOST_STEPS):
        derivative = _derivative(problem, x, value)
        found = model.solve_linearized(x, value, derivative, F.derivative is not None, ZOOM**polishes)
        if not math.isfinite((move := found.point - x).norm()):
            break
        ahead = guarded(F, found.point)
        if F.known_affine() or (ahead - value - derivative(move)).norm() <= NEARLY_LINEAR * max(
            ahead.norm(), value.norm()
        ):
            latest = _polished(problem, model, Iterate(found.point, ahead, found.forces, found.iterations))
            polishes, feasible = polishes + 1, True
        else:
            # The slope means nothing until the constraints hold.
            length = _searched_length(F, model, x, move, value) if feasible else _longest_finite_step(F, x, move)
            feasible = feasible or length == 1
            point = found.point if length == 1 else model.clipped(x + length * move)
            latest = Iterate(point, F(point), found.forces, found.iterations)
        yield latest
        x, value = latest.x, latest.value
        if polishes >= MOST_POLISHES:
            break
    return latest


def _searched_length(F: Operator, model: PolyhedralModel, x: Vector, move: Vector, value: Vector) -> float:
    return monotone_search(lambda t: guarded(F, model.clipped(x + t * move)).inner(move), value.inner(move))


def _derivative(problem: VariationalInequality, x: Vector, value: Vector) -> LinearOperator:
    if (F := problem.operator).derivative is not None:
        return F.derivative(x)
    simple = problem.replaced(feasible_set=present(problem.polyhedral_model).splitting.simple)
    length = x.norm() or value.norm() / stretch_along_value(simple, x, value)
    return derivative_or_differences(F, x, length)


def _longest_finite_step(F: Any, x: Vector, move: Vector) -> float:
    return next((t for t in (1.0, 0.9, 0.5, 0.1) if math.isfinite(guarded(F, x + t * move).norm())), 0.01)


def _polished(problem: VariationalInequality, model: PolyhedralModel, near: Iterate) -> Iterate:
    F, simple = problem.operator, problem.replaced(feasible_set=model.splitting.simple)
    stretch = stretch_along_value(simple, near.x, near.value)
    length = near.x.norm() or near.value.norm() / stretch or 1.0
    step = 1 / max(stretch, near.value.norm() / length)
    found = Lagrangian(simple, model.splitting.constraints, near, step, length).polished()
    if not found.settled:
        return near
    return near._replace(x=found.x, value=F(found.x), multipliers=found.forces)
