"""Fukushima's regularised gap function."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hilbertvi.problems.forward_backward import WithNonsmoothTerm
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_positive

MAX_DIFFERENCES = 2000


class Gap(NamedTuple):
    value: float
    direction: Vector


def gap_at(problem: WithNonsmoothTerm, x: Vector, value: Vector, alpha: float) -> Gap:
    y, phi = problem.prox(x - value / alpha, 1 / alpha), problem.nonsmooth
    d = y - x
    return Gap(-value.inner(d) - alpha / 2 * d.inner(d) + (phi.value(x) - phi.value(y) if phi else 0.0), d)


def regularized_gap(problem: VariationalInequality, x: Vector, alpha: float = 1) -> float:
    """The largest ⟨F(x), x − y⟩ − (α/2)‖x − y‖² over the set, which must have a projection.

    On the set it is nonnegative, and zero exactly at solutions.
    """
    return gap_at(problem, x, problem.operator(x), require_positive("alpha", alpha)).value


def regularized_gap_gradient(problem: VariationalInequality, x: Vector, alpha: float = 1) -> Vector:
    """F(x) − F′(x)*d + αd, with d = P(x − F(x)/α) − x. A small problem with no derivative gets differences."""
    if problem.nonsmooth is not None:
        raise ValueError("with a nonsmooth term the gap function has no gradient")
    F, space = problem.operator, problem.space
    d = gap_at(problem, x, value := F(x), require_positive("alpha", alpha)).direction
    if F.derivative is not None:
        return value - F.derivative(x).adjoint(d) + alpha * d
    if not isinstance(space, ArraySpace) or space.dim > MAX_DIFFERENCES:
        raise ValueError("the gradient needs the adjoint of F′. Give it with Operator(space, F, derivative=...).")
    step = 1e-5 * (np.abs(x.coefficients).max() or 1.0)
    moves = (space.vector(step * (np.arange(space.dim) == i)) for i in range(space.dim))
    return value - space.riesz([(F(x + v) - F(x - v)).inner(d) / (2 * step) for v in moves]) + alpha * d
