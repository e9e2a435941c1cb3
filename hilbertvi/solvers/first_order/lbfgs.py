"""Projected L-BFGS."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

from hilbertvi.problems.minimization import Minimization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.first_order.accelerated_gradient import GradientMethod
from hilbertvi.solvers.method import Iterate, NotFiniteError
from hilbertvi.solvers.steps import guarded, local_lipschitz, step_in
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, require_integer


class _Point(NamedTuple):
    x: Vector
    gradient: Vector
    forward: Vector
    residual: Vector
    envelope: float


@dataclass(frozen=True, repr=False)
class LBFGS(GradientMethod):
    """For an objective with a Lipschitz gradient, on any set with a projection. It need not be convex.

    L-BFGS updates in the inner product of the space are applied to x − P(x − step ∇f(x)), and a search
    on the forward-backward envelope falls back on the projected gradient step. An iteration evaluates
    the gradient about twice. The reported points are feasible, but the objective must be defined outside.

    Parameters
    ----------
    step
        Used as it is, and safe below 1/L. By default it adapts.
    memory
        How many pairs of vectors are kept.

    References
    ----------
    L. Stella, A. Themelis, P. Sopasakis and P. Patrinos, IEEE Conference on Decision and Control (2017), 1939-1944.
    """

    memory: int = 20

    assumes = "the gradient is Lipschitz, also outside the set"

    def __post_init__(self) -> None:
        super().__post_init__()
        if callable(self.step) or isinstance(self.step, tuple):
            raise TypeError("the step defines the function that LBFGS minimises, so it must be one number")
        require_integer("memory", self.memory, 1)

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        F, objective = problem.operator, cast(Minimization, problem).objective
        first_gradient = F(start)
        step = step_in(self.step, 0) if self.step else 0.9 / local_lipschitz(problem, start, first_gradient)
        pairs: deque[tuple[Vector, Vector, float]] = deque(maxlen=self.memory)

        def at(x: Vector, gradient: Vector) -> _Point:
            r = x - (forward := problem.prox(x - step * gradient, step))
            value = float(objective(x)) + (problem.nonsmooth.value(forward) if problem.nonsmooth else 0.0)
            return _Point(x, gradient, forward, r, value - gradient.inner(r) + r.inner(r) / (2 * step))

        point = at(start, first_gradient)
        while True:
            ahead = guarded(F, point.forward)
            square = point.residual.inner(point.residual)
            curvature = step * (point.gradient - ahead).inner(point.residual)
            if self.step is None and not curvature <= 0.95 * square:
                if (step := step / 2) < 1e-200:
                    raise NotFiniteError
                pairs.clear()
                point = at(point.x, point.gradient)
                continue
            yield Iterate(point.forward, ahead)
            # After a steep start the step is far too short, and would be lost in the rounding of x.
            if self.step is None and 0 < step * (point.gradient - ahead).norm() < 1e-5 * point.residual.norm():
                step *= 1e4
                pairs.clear()
                point = at(point.forward, ahead)
                continue
            detour = point.residual - _inverse_hessian(pairs, point.residual)
            allowed = point.envelope - 0.01 * square / step + 100 * EPS * abs(point.envelope)
            for length in (1.0, 0.5, 0.2, 0.05) if pairs else ():
                x = point.forward + length * detour
                if (trial := at(x, guarded(F, x))).envelope <= allowed or trial.residual.norm() ** 2 <= 1e-2 * square:
                    break
            else:
                trial = at(point.forward, ahead)
            move, change = trial.x - point.x, trial.residual - point.residual
            if (curvature := move.inner(change)) > 1e-12 * move.inner(move):
                pairs.append((move, change, curvature))
            point = trial


def _inverse_hessian(pairs: Iterable[tuple[Vector, Vector, float]], v: Vector) -> Vector:
    newest_first, weights = list(pairs)[::-1], []
    for move, change, curvature in newest_first:
        weights.append(move.inner(v) / curvature)
        v = v - weights[-1] * change
    for _, change, curvature in newest_first[:1]:
        v = curvature / change.inner(change) * v
    for (move, change, curvature), weight in zip(newest_first[::-1], weights[::-1], strict=True):
        v = v + (weight - change.inner(v) / curvature) * move
    return v
