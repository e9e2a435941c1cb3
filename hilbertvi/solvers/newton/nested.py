"""Damped steps for a nonlinear problem with bounds at the nodes, and a start for them from coarser levels.

Where F′ degenerates, as in the p-Laplacian, a front advances by one cell in each of Newton's steps. After a start from
the next coarser level it has only a cell or two to go.
"""

from __future__ import annotations

import math

from hilbertvi.solvers.newton.degenerate import bounded_step
from hilbertvi.solvers.newton.line_search import monotone_search
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.sets.nodal_model import NodalModel
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.terms.convex_function import ConvexFunction

MOST_COARSE_STEPS = 30
COARSE_ACCURACY = 1e-3
COARSE_GAIN = 0.03  # a level is done when its step is this share of its first


def searched(nodal: NodalModel, x: Vector, point: Vector, phi: ConvexFunction | None = None) -> Vector | None:
    """A point on the way from x to Newton's, or beyond. None if that way leads uphill."""
    move = point - x
    gain = phi.value(point) - phi.value(x) if phi else 0.0
    descent = nodal.slope(x, move) + gain
    if move.norm() > 0 and not descent < 0:
        return None

    def along(length: float) -> Vector:
        return point if length == 1 else nodal.clipped(x + length * move)

    def slope(length: float) -> float:
        trial = along(length)
        return nodal.slope(trial, move if length <= 1 else (trial - along(length / 2)) * (2 / length)) + gain

    return along(monotone_search(slope, descent, may_extend=phi is None))


def from_coarser(nodal: NodalModel, x: Vector) -> Vector | None:
    """A rough solution of the next coarser level, on this one. None if there is no such level, or it fails."""
    if (coarser := nodal.coarser(x)) is None:
        return None
    try:
        found = _roughly_solved(coarser.model, coarser.start, is_coarsest=coarser.model.coarser(coarser.start) is None)
        point = None if found is None else coarser.prolonged(found)
        return point if point is not None and math.isfinite(nodal.slope(point, point)) else None
    except (SingularMatrixError, ArithmeticError, ValueError):  # F need not be defined a little outside the bounds
        return None


def _roughly_solved(nodal: NodalModel, start: Vector, is_coarsest: bool) -> Vector | None:
    x, first = start if is_coarsest else from_coarser(nodal, start), 0.0
    if x is None:
        return None
    for _ in range(MOST_COARSE_STEPS):
        point = bounded_step(nodal, x, True, 1e-8).point
        move, first = (point - x).norm(), first or (point - x).norm()
        if (following := searched(nodal, x, point)) is None:
            break
        x = following
        if move <= (COARSE_ACCURACY * x.norm() if is_coarsest else COARSE_GAIN * first):
            break
    return x
