"""Newton's steps where F′ vanishes, as that of ∫|∇u|⁴ does wherever u is flat."""

from __future__ import annotations

from hilbertvi.solvers.newton.line_search import turning_point
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.sets.nodal_model import NodalModel, Step
from hilbertvi.spaces.space import Vector

WILD = 1e3  # a step so many times as long as x, which overshoots by as much, shows no useful direction


def bounded_step(nodal: NodalModel, x: Vector, warm: bool, rtol: float) -> Step:
    """Newton's, or if that fails or is wild, Levenberg's with a length of about ‖x‖. Raises SingularMatrixError."""
    try:
        found = nodal.newton_point(x, warm, rtol)
    except SingularMatrixError:
        if (stiffened := _stiffened(nodal, x, rtol)) is None:
            raise
        return stiffened
    move = found.point - x
    if move.norm() <= WILD * x.norm() or not x.norm() or nodal.slope(found.point, move) <= -WILD * nodal.slope(x, move):
        return found
    return _stiffened(nodal, x, rtol) or found


def _stiffened(nodal: NodalModel, x: Vector, rtol: float) -> Step | None:
    """The stiffness falls with the residual, so that the last steps are Newton's."""
    if not x.norm() or (direction := nodal.steepest_descent(x)) is None or not direction.norm() > 0:
        return None
    return nodal.stiffened_point(x, direction.norm() / x.norm(), rtol)


def off_zero(nodal: NodalModel, x: Vector) -> Vector | None:
    """A step of steepest descent from a point that has no size to go by."""
    try:
        if (direction := nodal.steepest_descent(x)) is None or not nodal.slope(x, direction) < 0:
            return None

        def slope(length: float) -> float:
            trial = nodal.clipped(x + length * direction)
            return nodal.slope(trial, trial - x) if (trial - x).norm() else -1.0

        length = turning_point(slope)
    except (SingularMatrixError, ArithmeticError, ValueError):  # F need not be defined so far away
        return None
    return None if length is None else nodal.clipped(x + length * direction)
