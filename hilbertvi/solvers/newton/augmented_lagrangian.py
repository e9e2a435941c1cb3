"""The augmented Lagrangian method, for constraints Kx ∈ T that have no projection."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Constraints, Final, Iterate, Method
from hilbertvi.solvers.newton.lagrangian import Lagrangian
from hilbertvi.solvers.newton.normal_map import NormalMapNewton, Penalty
from hilbertvi.solvers.newton.semismooth import Newton
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.sets.abilities import linearized_projection, natural_map
from hilbertvi.spaces.sets.splitting import Constraint, Multipliers, Splitting
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, present, require_integer, require_positive

STEPS_PER_SUBPROBLEM = 60
EASY_SUBPROBLEM = 15
IDLE_SUBPROBLEMS = 12
MAX_PENALTY = 1e12  # times F′. Beyond it the penalty drowns F in rounding.
BEARABLE_NOISE = 1e4  # times the violation. The rounding goes into the multipliers, and polishing takes it out.
FIRST_POLISH, POLISH_AGAIN = 1e-8, 1e-2  # the relative violation at which Newton's method is tried, and its next fall
CONTRADICTION = Final("the constraints contradict one another: no point meets them all. Relax one")
NO_POINT_NEARBY = Final("no move lessens the violation of the constraints, so the set is empty or lies far away")
EMPTY_SET = CONTRADICTION, NO_POINT_NEARBY


@dataclass(frozen=True, kw_only=True, repr=False)
class AugmentedLagrangian(Method):
    """For a monotone F on a `Preimage`, or on an `Intersection` or `ProductSet` that has no projection.

    With multiplier λ and penalty c, semismooth Newton solves the problem for::

        F(x) + K*λ(x),    λ(x) = c (s − P_T(s)),    s = Kx + λ/c

    and λ becomes λ(x). It needs only K, its adjoint and the projection onto T. If K has a sparse
    form, the penalty term is factorised to precondition GMRES. Each Newton step counts as an
    iteration. Once the violation is small, Newton's method on the active constraints tries to finish.
    The certificate is ``"kkt"``.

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
    improves_start = True

    def __post_init__(self) -> None:
        if self.penalty is not None:
            require_positive("penalty", self.penalty)
        require_integer("max_inner_iterations", self.max_inner_iterations, 1)

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        if problem.structure.splitting is None:
            return f"it needs sets with projections, or preimages of them, which {problem.feasible_set!r} is not"
        return None

    def constraints(self, problem: VariationalInequality) -> Constraints:
        splitting = present(problem.structure.splitting)
        return splitting if splitting.constraints else None

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        splitting = present(problem.structure.splitting)
        if not splitting.constraints:
            newton = Newton(max_inner_iterations=self.max_inner_iterations)
            return (yield from newton.iterate(problem, start))
        return (yield from multiplier_steps(problem, splitting, start, None, self, problem.run.estimates_error))


def multiplier_steps(
    problem: VariationalInequality,
    splitting: Splitting,
    start: Vector,
    multipliers: Multipliers | None,
    method: AugmentedLagrangian = AugmentedLagrangian(),
    polish: bool = True,
) -> Generator[Iterate, None, str]:
    constraints, relaxed = splitting.constraints, problem.replaced(feasible_set=splitting.simple)
    hint = problem.operator(start)
    newton = NormalMapNewton(relaxed, start, method.max_inner_iterations)
    norms = [c.estimate_norm([newton.point.x, start, hint]) or 1.0 for c in constraints]
    # `penalty` is c‖K‖², which is in the units of F′ whatever those of each K.
    penalty = 10 * newton.lipschitz if method.penalty is None else method.penalty * max(norms) ** 2
    multipliers = multipliers or Multipliers(c.target.space.zero() for c in constraints)
    previous, least, idle, polish_below = math.inf, math.inf, 0, FIRST_POLISH * polish
    while idle < IDLE_SUBPROBLEMS:
        newton.set_penalty(_Penalty(constraints, multipliers, [penalty / n**2 for n in norms], newton.point.x))
        for steps in range(STEPS_PER_SUBPROBLEM):  # noqa: B007
            moved, point = newton.step(), newton.point
            assert point.penalty is not None
            updated = point.penalty.multipliers
            yield Iterate(point.x, point.value, updated, newton.take_krylov_count())
            changes = zip(norms, updated, multipliers, strict=True)
            violation = math.hypot(*(n * (new - old).norm() for n, new, old in changes)) / penalty
            # The penalty multiplies the rounding in x, and Newton's method cannot get below that.
            noise = 2 * EPS * penalty * point.x.norm()
            if not moved or point.residual().norm() <= max(newton.lipschitz * violation, noise):
                break
        else:  # the penalty is too large for Newton's method from here
            penalty, idle = penalty / 10, idle + 1
            continue
        multipliers = updated
        if violation < polish_below * (length := point.x.norm()):
            polish_below = POLISH_AGAIN * violation / length
            near = Iterate(point.x, point.value, multipliers)
            if (found := Lagrangian(relaxed, constraints, near, 1 / newton.lipschitz, length).polished()).settled:
                yield Iterate(found.x, None, found.multipliers)
        least, idle = (violation, 0) if violation < 0.9 * least else (least, idle + 1)
        bearable = BEARABLE_NOISE * newton.lipschitz * violation
        if noise > bearable > 0:
            penalty *= max(0.01, 0.5 * bearable / noise)
        elif steps < EASY_SUBPROBLEM and (violation > 0.05 * previous or previous == math.inf):
            penalty = min(10 * penalty, max(penalty, MAX_PENALTY * newton.lipschitz))
        previous = violation
    if _is_least_violation(splitting, norms, newton.point.x):
        is_proved = (rows := problem.structure.rows) is not None and rows.is_proved_empty()
        return CONTRADICTION if is_proved else NO_POINT_NEARBY
    return "the multipliers have stopped improving"


def _is_least_violation(splitting: Splitting, norms: list[float], x: Vector) -> bool:
    """Whether x plainly violates the constraints, and no move within the simple set lessens that."""
    pull, square = x.space.zero(), 0.0
    for constraint, norm in zip(splitting.constraints, norms, strict=True):
        image = constraint.operator(x)
        excess = (image - constraint.target.project(image)) / norm
        pull, square = pull + constraint.operator.adjoint(excess) / norm, square + excess.inner(excess)
    violation = math.sqrt(square)
    return violation > 1e-6 * x.norm() and natural_map(splitting.simple, x, pull).norm() < 1e-4 * violation


class _Penalty:
    def __init__(
        self, constraints: Sequence[Constraint], multipliers: Multipliers, penalties: list[float], center: Vector
    ) -> None:
        # K is applied to x − center only, so its rounding shrinks with the step.
        self._center = center
        self._terms = [
            (constraint, c, constraint.operator(center) + multiplier / c)
            for constraint, multiplier, c in zip(constraints, multipliers, penalties, strict=True)
        ]

    def __call__(self, x: Vector) -> Penalty:
        values, derivatives, multipliers = [], [], []
        for constraint, c, offset in self._terms:
            K, change = constraint.operator, constraint.operator(x - self._center)
            shifted = offset + change
            nearest, projector = linearized_projection(constraint.target, shifted)
            lost = (offset - shifted) + change  # the rounding of the sum, which c would magnify
            multipliers.append(c * ((shifted - nearest) + (lost - projector(lost))))
            values.append(K.adjoint(multipliers[-1]))
            derivatives.append(K.adjoint @ (c * (Identity(K.codomain) - projector)) @ K)
        return Penalty(sum(values[1:], values[0]), sum(derivatives[1:], derivatives[0]), Multipliers(multipliers))
