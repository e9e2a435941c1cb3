"""Whether a stationary point of a `Minimization` is a minimum, and the way down if it is not."""

from __future__ import annotations

import math

from hilbertvi.problems.minimization import Minimization
from hilbertvi.solvers.method import Iterate
from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.operators.differences import derivative_or_differences
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS
from hilbertvi.stopping.convergence import Assessment
from hilbertvi.stopping.residuals.base import Scale

OBJECTIVE_NOISE = 1e-11  # of its terms, which allows for sums over a mesh and for a state from an iterative solver
MAX_PRODUCTS = 20  # with the Hessian. In the right inner product, conjugate gradients meet an outlying eigenvalue soon.


def lower_point(problem: Minimization, found: Assessment) -> Vector | None:
    """A feasible point along a direction of negative curvature at which the objective is lower, if there is one."""
    iterate, scale = found.iterate, found.scale
    point, model, C = iterate.linearization, problem.structure.bounds, problem.feasible_set
    if point is None and model is not None:  # a sparse Hessian gives a surer answer, whichever method found the point
        point = model.at(model.clipped(iterate.x))
    direction = _least_curvature(problem, iterate, scale.length) if point is None else point.least_curvature()
    if direction is None or not 0 < direction.norm() < math.inf:
        return None
    x, simple = iterate.x, problem.with_simple_set().feasible_set
    feasible = simple.project if point is None else point.model.clipped
    level = problem.total_objective(x)
    longest, best = (scale.length or 1.0) / direction.norm(), None
    # Zero has no size to go by, so there the search spans far more lengths.
    lengths = [longest * 4.0**k for k in (range(-8, 1) if x.norm() else range(-20, 21))]
    # At a start that is exactly stationary, the run has measured no scale.
    noise = _noise(level, x, scale) if found.residual else OBJECTIVE_NOISE * abs(level)
    least = level - noise
    for sign in 1, -1:
        for length in lengths:
            trial = feasible(x + sign * length * direction)
            objective = problem.total_objective(trial) + 2 * found.residual * (trial - x).norm()
            if objective < least and (problem.has_prox() or trial in C):
                best, least = trial, objective
            elif best is not None or not objective <= level + noise:
                break
        if best is not None:
            return best
    return None


def is_above(problem: Minimization, found: Assessment, start: Vector) -> bool:
    """Whether the objective has risen from a feasible start, by more than the point's own error explains."""
    x = found.iterate.x
    objective, slope = problem.total_objective(x), found.iterate.value.norm() if found.iterate.value else found.residual
    allowed = _noise(objective, x, found.scale) + 10 * slope * (found.error or 0.0)
    return objective - problem.total_objective(start) > allowed and start in problem.feasible_set


def why_gradient_does_not_fit(problem: Minimization, iterate: Iterate, towards: Vector, scale: Scale) -> str:
    """Compares the gradient with the objective's slope on the way to another feasible point."""
    x, way = iterate.x, towards - iterate.x
    if way.norm() == 0:
        return ""
    if math.isnan(here := float(problem.objective(x))):
        return "The objective is NaN at this point, although its gradient is finite. Start inside its domain."
    claimed = iterate.linearization.slope(way) if iterate.linearization else iterate.value.inner(way)
    far, near = ((float(problem.objective(x + t * way)) - here) / t - claimed for t in (1e-3, 1e-5))
    if not abs(near) > 1e-3 * abs(claimed) + 1e-6 * scale.residual * way.norm() + 1e8 * EPS * abs(here):
        return ""
    # With the step, the error of a true gradient shrinks, that of a wrong one stays, and that from a jump grows.
    if abs(near - far) < 0.1 * abs(near):
        return (
            f"The gradient does not fit the objective: at this point it gives a slope of {claimed:.3g} where the "
            f"objective has {claimed + near:.3g}, so this is no minimiser. Test it with check_gradient; "
            "partial derivatives need space.riesz(...)."
        )
    return ""


def _noise(objective: float, x: Vector, scale: Scale) -> float:
    return OBJECTIVE_NOISE * (abs(objective) + x.norm() * x.norm() / scale.step)


def _least_curvature(problem: Minimization, iterate: Iterate, length: float) -> Vector | None:
    """Conjugate gradients from a random right side converge only if the Hessian is positive on the active face.

    See C. W. Royer, M. O'Neill and S. J. Wright, Mathematical Programming 180 (2020), 451-488.
    """
    x = iterate.x
    try:
        random = problem.space.random(0)
    except NotImplementedError:
        return None
    if isinstance(problem.space, ArraySpace):  # in H¹, random coefficients have almost no smooth part
        smooth = problem.space.riesz(random.raw)
        random = random / random.norm() + smooth / smooth.norm()
    hessian = derivative_or_differences(problem.operator, x, length)
    step = random.norm() / (hessian(random).norm() or 1.0)
    D = problem.with_simple_set().linearized_prox(x - step * iterate.value, step)[1]
    residual = direction = D(random)
    # The part along any one direction is below this once in a thousand times. A small space is searched whole.
    dim = problem.space.dim or 0
    target = (1e-3 / math.sqrt(dim) if dim > MAX_PRODUCTS else 1e-10) * residual.norm()
    for _ in range(MAX_PRODUCTS):
        if not residual.norm() > target:
            break
        move = D(direction)
        image = D(direction - move + step * hessian(move))  # the first terms are the curvature of the set
        if not (curvature := image.inner(direction)) > math.sqrt(EPS) * move.norm() ** 2:
            return move
        square = residual.norm() ** 2
        residual = residual - square / curvature * image
        direction = residual + residual.norm() ** 2 / square * direction
    return None
