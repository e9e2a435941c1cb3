"""The augmented Lagrangian method, for constraints Kx ∈ T that have no projection."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

from hilbertvi.solvers.method import Iterate, Method
from hilbertvi.solvers.newton import Newton
from hilbertvi.solvers.normal_map import NormalMapNewton, Penalty
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.sets.splitting import Constraint, Forces
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, require_integer, require_positive

STEPS_PER_SUBPROBLEM = 60
EASY_SUBPROBLEM = 15
IDLE_SUBPROBLEMS = 12


@dataclass(frozen=True, kw_only=True, repr=False)
class AugmentedLagrangian(Method):
    """For a monotone F on a `Preimage`, or on an `Intersection` or `ProductSet` that has no projection.

    With multiplier λ and penalty c, semismooth Newton solves the problem for::

        F(x) + K*λ(x),    λ(x) = c (s − P_T(s)),    s = Kx + λ/c

    and λ becomes λ(x). It needs only K, its adjoint and the projection onto T. If K has a sparse
    form, the penalty term is factorised to precondition GMRES. Each Newton step counts as an
    iteration. Iterates reach feasibility only in the limit, and the certificate is ``"kkt"``.

    Parameters
    ----------
    penalty
        The first c. By default it is set from the sizes of F′ and K. It grows as needed.
    max_inner_iterations
        The most GMRES iterations in one Newton step.
    """

    penalty: float | None = None
    max_inner_iterations: int = 1000

    assumes = "F is monotone and piecewise smooth, and the constraints have multipliers"
    _certificate = "kkt"

    def __post_init__(self) -> None:
        if self.penalty is not None:
            require_positive("penalty", self.penalty)
        require_integer("max_inner_iterations", self.max_inner_iterations, 1)

    def misfit(self, problem: Any) -> str | None:
        if problem._splitting() is None:
            return f"it needs sets with projections, or preimages of them, which {problem.feasible_set!r} is not"
        return None

    def iterate(self, problem: Any, start: Vector) -> Generator[Iterate, None, str]:
        splitting = problem._splitting()
        if not (constraints := splitting.constraints):
            return (yield from Newton(max_inner_iterations=self.max_inner_iterations).iterate(problem, start))
        hint = problem.operator(start)
        newton = NormalMapNewton(problem._with(feasible_set=splitting.simple), start, self.max_inner_iterations)
        norms = [c.estimate_norm([newton.point.x, start, hint]) or 1.0 for c in constraints]
        # `stiffness` is c‖K‖², which is in the units of F′ whatever those of each K.
        stiffness = 10 * newton.largest_stretch if self.penalty is None else self.penalty * max(norms) ** 2
        forces = Forces(c.target.space.zero() for c in constraints)
        previous, least, idle = math.inf, math.inf, 0
        while idle < IDLE_SUBPROBLEMS:
            newton.set_penalty(_Penalty(constraints, forces, [stiffness / n**2 for n in norms], newton.point.x))
            for steps in range(STEPS_PER_SUBPROBLEM):  # noqa: B007
                moved, point = newton.step(), newton.point
                assert point.penalty is not None
                updated = point.penalty.extra
                yield Iterate(point.x, point.value, updated, newton.take_krylov_count())
                changes = zip(norms, updated, forces, strict=True)
                violation = math.hypot(*(n * (new - old).norm() for n, new, old in changes)) / stiffness
                # The penalty multiplies the rounding in x, and Newton's method cannot get below that.
                noise = 2 * EPS * stiffness * point.x.norm()
                if not moved or point.imbalance().norm() <= max(newton.largest_stretch * violation, noise):
                    break
            else:  # too stiff for Newton's method from here
                stiffness, idle = stiffness / 10, idle + 1
                continue
            forces = updated
            least, idle = (violation, 0) if violation < 0.9 * least else (least, idle + 1)
            if noise > newton.largest_stretch * violation > 0:
                stiffness *= max(0.01, 0.5 * newton.largest_stretch * violation / noise)
            elif steps < EASY_SUBPROBLEM and (violation > 0.05 * previous or previous == math.inf):
                stiffness *= 10
            previous = violation
        return "the violation of the constraints has stopped falling, so they may contradict one another"


class _Penalty:
    def __init__(
        self, constraints: Sequence[Constraint], forces: Forces, penalties: list[float], center: Vector
    ) -> None:
        # K is applied to x − center only, so its rounding shrinks with the step.
        self._center = center
        self._terms = [
            (constraint, c, constraint.operator(center) + force / c)
            for constraint, force, c in zip(constraints, forces, penalties, strict=True)
        ]

    def __call__(self, x: Vector) -> Penalty:
        values, derivatives, forces = [], [], []
        for constraint, c, offset in self._terms:
            K, change = constraint.operator, constraint.operator(x - self._center)
            shifted = offset + change
            nearest, projector = constraint.target._linearize(shifted)
            lost = (offset - shifted) + change  # the rounding of the sum, which c would magnify
            forces.append(c * ((shifted - nearest) + (lost - projector(lost))))
            values.append(K.adjoint(forces[-1]))
            derivatives.append(K.adjoint @ (c * (Identity(K.codomain) - projector)) @ K)
        return Penalty(sum(values[1:], values[0]), sum(derivatives[1:], derivatives[0]), Forces(forces))
