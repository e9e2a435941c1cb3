"""The semismooth Newton method."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from hilbertvi.solvers.method import Iterate, ProjectionMethod
from hilbertvi.solvers.normal_map import NormalMapNewton
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_integer

IDLE_STEPS = 100


@dataclass(frozen=True, kw_only=True, repr=False)
class Newton(ProjectionMethod):
    """Semismooth Newton, which on a box is the primal-dual active set method.

    It converges superlinearly near a regular solution, and its safeguards make it converge from any
    start if F is monotone. Every iterate is feasible. Each step solves a linear system by GMRES in
    the space's inner product; where that is slow and the derivative has a sparse form, it factorises.
    Without a derivative it takes differences, at one evaluation of F for each inner iteration.

    Parameters
    ----------
    max_inner_iterations
        The most GMRES iterations in one step.
    """

    max_inner_iterations: int = 1000

    assumes = "F is piecewise smooth, and monotone unless the start is near a solution"

    def __post_init__(self) -> None:
        require_integer("max_inner_iterations", self.max_inner_iterations, 1)

    def iterate(self, problem: Any, start: Vector) -> Generator[Iterate, None, str]:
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
