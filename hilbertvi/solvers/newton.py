"""The semismooth Newton method."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from hilbertvi.solvers.method import Iterate, ProjectionMethod
from hilbertvi.solvers.normal_map import NormalMapNewton
from hilbertvi.spaces.kernels.factorization import SingularMatrixError
from hilbertvi.spaces.sets.nodal import Nodal
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_integer

IDLE_STEPS = 100
LINEARIZED_STEPS = 50


@dataclass(frozen=True, kw_only=True, repr=False)
class Newton(ProjectionMethod):
    """Semismooth Newton, which on a box is the primal-dual active set method.

    It converges superlinearly near a regular solution, and its safeguards make it converge from any
    start if F is monotone. Every iterate is feasible. Each step solves a linear system by GMRES in
    the space's inner product; where that is slow and the derivative has a sparse form, it factorises.
    Without a derivative it takes differences, at one evaluation of F for each inner iteration.

    On a box, or with no constraint, a derivative that is a sparse form gets a faster route. Each iteration
    solves the linearised problem whole, by active sets with nested iteration and multigrid. Then
    `inner_iterations` are those of the linear solver on the finest level, and ``details["newton_steps"]``
    counts the active-set steps there.

    Parameters
    ----------
    max_inner_iterations
        The most GMRES iterations in one step.
    """

    max_inner_iterations: int = 1000

    assumes = "F is piecewise smooth, and monotone unless the start is near a solution"

    def __post_init__(self) -> None:
        require_integer("max_inner_iterations", self.max_inner_iterations, 1)

    def _start(self, problem: Any) -> Vector | None:
        return problem._nodal and problem._nodal.clipped(problem.space.zero())

    def iterate(self, problem: Any, start: Vector) -> Generator[Iterate, None, str]:
        if (nodal := problem._nodal) is not None:
            start = yield from _linearized_steps(problem, nodal, start)
        newton = NormalMapNewton(problem, start, self.max_inner_iterations)
        best, idle = float("inf"), 0
        while idle < IDLE_STEPS:
            point = newton.point
            yield Iterate(point.x, point.value, inner_iterations=newton.take_krylov_count())
            merit = point.imbalance().norm()
            best, idle = (merit, 0) if merit < 0.99 * best else (best, idle + 1)
            if not newton.step():
                break
        return "no Newton step reduces the residual"


def _linearized_steps(problem: Any, nodal: Nodal, start: Vector) -> Generator[Iterate, None, Vector]:
    """Josephy's method. It returns where it is if the linearised problem cannot be solved or stops helping."""
    x, steps, phi = nodal.clipped(start), 0, problem.nonsmooth
    for k in range(LINEARIZED_STEPS):
        try:
            found = nodal.newton_point(x, k > 0, max(min(1e-3 * problem._tolerance, 1e-6) * 1e-2**k, 1e-14))
        except SingularMatrixError:
            break
        move, steps = found.point - x, steps + found.newton_steps
        gain = phi.value(found.point) - phi.value(x) if phi else 0.0
        if not (descent := nodal.slope(x, move) + gain) < 0:
            break
        # The slope along the step grows if F is monotone. Go on only while it is small against that at x.
        length, x_next = 1.0, found.point
        while length > 1e-12 and not nodal.slope(x_next, move) + gain <= -0.5 * descent:
            length /= 2
            x_next = nodal.clipped(x + length * move)
        x = x_next
        yield Iterate(x, inner_iterations=found.linear_iterations, details={"newton_steps": steps})
    return x
