"""Tests a declared modulus of strong monotonicity against secants of F."""

from __future__ import annotations

import math

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.krylov import least_monotone_direction
from hilbertvi.spaces.operators.differences import value_if_defined
from hilbertvi.spaces.space import Vector

PROBE_STEPS = 20  # of the Krylov search for the least monotone direction. Each evaluates F.
PROBE_LENGTH = 1e-3  # of ‖x‖: a secant so short is near the derivative, and still well above rounding
SLACK = 1e-6  # by which a secant may miss a declared modulus, relative to F′


def require_secant(modulus: float, move: Vector, change: Vector, size: float) -> None:
    """Raises if one secant of F contradicts the modulus.

    `change` is F(x + move) − F(x), and `size` is the size of F's terms, whose rounding it holds.
    """
    square = move.inner(move)
    if change.inner(move) < modulus * square - move.norm() * (SLACK * change.norm() + 1e-10 * size):
        raise ValueError(
            f"the declared strong_monotonicity, {modulus:g}, is too large: between two feasible points, "
            f"⟨F(x) − F(y), x − y⟩ is only {change.inner(move) / square:.4g}·‖x − y‖². Declare a modulus that "
            "holds in the norm of the space, or none, which gives an estimate in place of a bound."
        )


def require_modulus(problem: VariationalInequality, x: Vector, modulus: float) -> None:
    """Searches the secants of F near x for one that contradicts the modulus."""
    space, F = problem.space, problem.operator
    if not problem.feasible_set.offers("project") or space.dim is None:
        return
    feasible = problem.feasible_set.project
    x = feasible(x)
    value, length = F(x), x.norm() or 1.0
    secant = lambda v: value_if_defined(F, x + PROBE_LENGTH * length * v) - value
    first = space.random(0)
    least_monotone = least_monotone_direction(secant, first, min(PROBE_STEPS, space.dim)) or first / first.norm()
    for move in (-x, *(step * length * least_monotone for step in (PROBE_LENGTH, -PROBE_LENGTH, 1, -1))):
        other = feasible(x + move)
        if (other - x).norm() > 1e-6 * length and math.isfinite((change := value_if_defined(F, other) - value).norm()):
            size = value.norm() + change.norm() * length / (other - x).norm()
            require_secant(modulus, other - x, change, size)
