"""Newton's method in a trust region, for objectives that need not be convex."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

from hilbertvi.problems.minimization import Minimization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate, ProjectionMethod
from hilbertvi.solvers.steps import guarded, local_lipschitz
from hilbertvi.spaces.operators.differences import derivative_or_differences
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import clamped, require_integer

SUFFICIENT = 0.01  # the fraction of a predicted fall that must come true
NOISE = 1e-11  # of the objective. A smaller fall cannot be seen in its values.
SHORT = 1e-3  # of the size of x: a step over which the mean of the slopes at its ends gives the fall
MAX_FACES, MAX_CUTS, MAX_FAILURES = 10, 30, 30
LENGTHS = 1.0, 0.5, 0.25, 0.06, 1e-2, 2e-3, 3e-4, 3e-5, 3e-6  # of a step along a face, which is projected onto the set
SHORTENED = 0.1  # a length below which new bounds, and not the radius, have ended the step
FLAT = 1e-9  # how much the derivative of the prox may differ from a projector
LOOSEST_FORCING, TIGHTEST_FORCING = 0.1, 1e-4


@dataclass(frozen=True, kw_only=True, repr=False)
class TrustRegion(ProjectionMethod):
    """Projected Newton steps that lower the objective (Lin and Moré, 1999), in the inner product of the space.

    An iteration takes a projected gradient step on the quadratic model, and goes on by conjugate gradients along the
    face that it has reached. It follows negative curvature downhill, and a trial point with no finite objective only
    shortens the step. It finds a stationary point of a `Minimization`, and is the default for control problems that
    need not be convex.

    Parameters
    ----------
    max_inner_iterations
        The most conjugate gradient iterations on one face.
    """

    max_inner_iterations: int = 500
    assumes = "the objective is smooth"
    improves_start = True

    def __post_init__(self) -> None:
        require_integer("max_inner_iterations", self.max_inner_iterations, 1)

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        return super().why_unsupported(problem) if isinstance(problem, Minimization) else "it needs a Minimization"

    def is_good_default(self, problem: VariationalInequality) -> bool:
        return problem.needs_descent

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        assert isinstance(problem, Minimization)
        x = problem.feasible_set.project(start) if problem.feasible_set.offers("project") else start
        if (x - start).norm() == 0:
            x = start
        else:
            yield Iterate(x)
        value, objective = problem.operator(x), problem.total_objective(x)
        step, radius, forcing = 1 / local_lipschitz(problem, x, value), math.inf, LOOSEST_FORCING
        while True:
            model = _Model(problem, x, value, NOISE * abs(objective), self.max_inner_iterations)
            for _ in range(MAX_FAILURES):
                trial, step = model.cauchy_point(step, radius)
                if trial.move.norm() == 0:
                    return "no step lowers the objective"
                if radius == math.inf:
                    radius = 10 * trial.move.norm()
                trial = model.along_faces(trial, step, radius, forcing)
                lower, length = problem.total_objective(trial.x), trial.move.norm()
                predicted = max(-trial.change, 0) + model.noise or math.inf
                ratio = (objective - lower + model.noise) / predicted
                is_noise = lower - objective <= 1e3 * NOISE * (abs(objective) + x.norm() ** 2 / step)
                if ratio > SUFFICIENT or (length <= SHORT * x.norm() and is_noise):
                    following = guarded(problem.operator, trial.x)
                    if ratio <= SUFFICIENT:  # the values may be lost in their rounding, which slopes are not
                        ratio = (predicted - (following - value - trial.product).inner(trial.move) / 2) / predicted
                    if ratio > SUFFICIENT and math.isfinite(following.norm()):
                        break
                radius = length / 4
            else:
                return "no step lowers the objective"
            radius = length / 2 if ratio < 0.25 else max(radius, 3 * length) if ratio > 0.75 else radius
            forcing = clamped(length / (trial.x.norm() or length), TIGHTEST_FORCING, LOOSEST_FORCING)
            x, value, objective = trial.x, following, lower
            yield Iterate(x, value, inner_iterations=model.products)


class _Trial(NamedTuple):
    """x is the prox of z. `product` is the Hessian times the `move` to it, and `change` the model's."""

    z: Vector
    x: Vector
    projector: LinearOperator
    move: Vector
    product: Vector
    change: float


class _Way(NamedTuple):
    """A change of z, with the move of x and the product with the Hessian that go with it to first order."""

    z: Vector
    move: Vector
    product: Vector

    def plus(self, factor: float, other: _Way) -> _Way:
        return _Way(*(own + factor * added for own, added in zip(self, other, strict=True)))


class _Model:
    """The quadratic model at x, plus the nonsmooth term."""

    def __init__(self, problem: Minimization, x: Vector, value: Vector, noise: float, max_iterations: int) -> None:
        self._problem, self._x, self._value, self.noise, self._most = problem, x, value, noise, max_iterations
        self._hessian, self.products = derivative_or_differences(problem.operator, x, x.norm()), 0
        self._term = problem.nonsmooth.value if problem.nonsmooth else lambda x: 0.0

    def _times(self, v: Vector) -> Vector:
        self.products += 1
        return self._hessian(v) if v.norm() else v

    def _at(self, z: Vector, step: float, expected: tuple[Vector, Vector] | None = None) -> _Trial:
        """`expected` is a move whose product with the Hessian is known."""
        x, projector = self._problem.linearized_prox(z, step)
        move = x - self._x
        is_known = expected is not None and (move - expected[0]).norm() <= 1e-7 * move.norm()
        product = expected[1] if expected is not None and is_known else self._times(move)
        change = self._value.inner(move) + product.inner(move) / 2 + self._term(x) - self._term(self._x)
        return _Trial(z, x, projector, move, product, change)

    def cauchy_point(self, step: float, radius: float) -> tuple[_Trial, float]:
        """A gradient step inside the radius that lowers the model, and its length."""
        step *= 2
        for _ in range(MAX_CUTS):
            if (length := self._problem.natural_map(self._x, self._value, step).norm()) > radius:
                step *= 0.9 * radius / length
                if self._problem.natural_map(self._x, self._value, step).norm() > radius:
                    step /= 2
                    continue
            trial = self._at(self._x - step * self._value, step)
            curvature = trial.product.inner(trial.move) / (trial.move.norm() ** 2 or 1.0)
            if step * curvature <= 1.8:
                break
            step = 1 / curvature if curvature < math.inf else step / 4
        return trial, step

    def along_faces(self, trial: _Trial, step: float, radius: float, forcing: float) -> _Trial:
        goal = forcing * trial.move.norm() / step
        for _ in range(MAX_FACES):
            gradient = trial.projector(self._value + trial.product + (trial.z - trial.x) / step)
            if not gradient.norm() > goal:
                break
            way, at_radius = self._conjugate_gradients(trial, gradient, step, goal, radius)
            for length in LENGTHS:
                expected = trial.move + length * way.move, trial.product + length * way.product
                ahead = self._at(trial.z + length * way.z, step, expected)
                if ahead.change <= trial.change + SUFFICIENT * length * gradient.inner(way.z) + self.noise:
                    break
            else:
                break
            trial = ahead
            if at_radius and length > SHORTENED:
                break
        return trial

    def _conjugate_gradients(
        self, at: _Trial, gradient: Vector, step: float, goal: float, radius: float
    ) -> tuple[_Way, bool]:
        """Steihaug's step in z, and whether it ended on the radius.

        On a curved face, as of a ball, the derivative P of the prox shortens a move, and (I − P)/step is the stiffness
        that the curvature adds.
        """
        way = _Way(*[0 * gradient] * 3)
        residual = direction = -gradient
        is_curved = (at.projector(gradient) - gradient).norm() > FLAT * gradient.norm()
        for _ in range(self._most):
            move = at.projector(direction) if is_curved else direction
            along, square = _Way(direction, move, self._times(move)), residual.norm() ** 2
            image = along.product + (direction - move) / step if is_curved else along.product
            curvature, reach = image.inner(move), _to_radius(at.move + way.move, move, radius)
            if not curvature * reach > square:
                return way.plus(reach, along), True
            way, residual = way.plus(square / curvature, along), residual - square / curvature * at.projector(image)
            if residual.norm() <= goal:
                break
            direction = residual + residual.norm() ** 2 / square * direction
        return way, False


def _to_radius(start: Vector, direction: Vector, radius: float) -> float:
    along, room = start.inner(direction) / direction.norm(), max(radius**2 - start.norm() ** 2, 0)
    return (math.sqrt(along**2 + room) - along) / direction.norm()
