"""An obstacle problem with a few linear conditions, such as integrals, by Newton's method on their multipliers."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hilbertvi.spaces.linalg.factorization import SingularMatrixError
from hilbertvi.spaces.qp.active_sets import Solution
from hilbertvi.spaces.qp.lemke import affine_on_polyhedron
from hilbertvi.spaces.qp.obstacle import Obstacle
from hilbertvi.spaces.validation import EPS, Array, present

MAX_STEPS = 50  # of Newton's method on the multipliers; a safeguard
MAX_BISECTIONS = 60  # of a step length, which exhaust the digits of a float
RESPONSE_ACCURACY = 1e-3  # of the solves for the dual Jacobian, which only shape the steps
COARSE_ACCURACY = 1e-4  # of the solves that only give a start
RIDGE = 1e-6  # of the compliance that the diagonal gives, for when bounds hold all that a condition sees


class Planes(NamedTuple):
    """rows·x ≤ offsets, with equality where `equal`."""

    rows: Array
    offsets: Array
    equal: Array

    def excess(self, x: Array) -> Array:
        """Zero where it is only rounding."""
        excess = self.rows @ x - self.offsets
        return excess * (np.abs(excess) > 16 * EPS * (np.abs(self.rows) @ np.abs(x)))

    def responses(self, solve_free: Callable[[Array, Array, float], Array], free: Array) -> Array:
        return np.array([solve_free(row, free, RESPONSE_ACCURACY) for row in self.rows])

    def push(self, x: Array, multipliers: Array, responses: Array, diagonal: Array) -> Array:
        """The change of the multipliers after which the conditions hold, if x responds linearly."""
        compliance = self.rows @ responses.T + np.diag(RIDGE * (self.rows**2 @ (1 / diagonal)) + 1e-300)
        scales = 1 / np.sqrt(np.abs(compliance.diagonal()))
        small, excess = compliance * scales * scales[:, None], scales * self.excess(x)
        if self.equal.all():
            return scales * np.linalg.lstsq(small, excess)[0]
        size = float(np.abs(excess * (self.equal | (multipliers > 0) | (excess > 0))).max())
        if size == 0:
            return 0 * multipliers
        room = (multipliers / scales / size)[~self.equal]
        if (found := affine_on_polyhedron(small, excess / size, -np.eye(len(small))[:, ~self.equal], room)) is None:
            raise SingularMatrixError("the conditions have no multipliers")
        return np.maximum(scales * size * found[0], np.where(self.equal, -np.inf, -multipliers))


def solve_with_planes(
    problem: Obstacle, planes: Planes, guess: Array | None, multipliers: Array | None, rtol: float
) -> tuple[Solution, Array]:
    """The solution and the multipliers. `multipliers` is a guess of those. Raises SingularMatrixError."""
    level = problem.matrix
    own = problem.renumbered(), planes._replace(rows=level.into(planes.rows.T).T)
    found, multipliers = _on_level(*own, level.into(guess), multipliers, rtol)
    return problem.numbered_back(found), multipliers


def _on_level(
    problem: Obstacle, planes: Planes, guess: Array | None, multipliers: Array | None, rtol: float
) -> tuple[Solution, Array]:
    multipliers = _coarse_multipliers(problem, planes) if multipliers is None else multipliers
    level, steps, iterations = problem.matrix, 0, 0

    def solved(multipliers: Array, guess: Array | None, accuracy: float) -> Solution:
        nonlocal steps, iterations
        found = replace(problem, b=problem.b - multipliers @ planes.rows).on_level(guess, accuracy)
        steps, iterations = steps + found.steps, iterations + found.iterations
        return found

    accuracy = max(rtol, COARSE_ACCURACY)
    found, free = solved(multipliers, guess, accuracy), None
    for _ in range(MAX_STEPS):
        if free is None or not np.array_equal(free, found.free):
            free, responses = found.free, planes.responses(level.solve_free, found.free)
        push = planes.push(found.x, multipliers, responses, level.diagonal)
        x = found.x - push @ responses
        rise = push @ planes.excess(found.x)
        energy = abs(found.x @ level.multiply(found.x)) + EPS * found.x**2 @ level.diagonal
        change = np.sqrt(abs(rise) / energy) if energy else float(rise != 0)
        if accuracy <= rtol and change <= max(10 * rtol, 1e-14):
            return Solution(problem.terms.clip(x), found.free, steps, iterations), multipliers + push
        accuracy = max(rtol, min(accuracy / 100, change**2 / 100))
        # The dual is concave, so its slope along the step falls.
        short, long, length = 0.0, 1.0, 1.0
        for _ in range(MAX_BISECTIONS):
            trial = solved(multipliers + length * push, found.x - length * push @ responses, accuracy)
            slope = push @ planes.excess(trial.x)
            if change < 1e-3 or (slope >= -rise / 2 and (length == 1 or slope <= rise / 2)):
                break
            short, long = (length, long) if slope > 0 else (short, length)
            length = (short + long) / 2 if short else long / 4
        found, multipliers = trial, multipliers + length * push
    raise SingularMatrixError("the multipliers of the conditions did not settle")


def _coarse_multipliers(problem: Obstacle, planes: Planes) -> Array:
    """From two levels below, where they cost little."""
    below = problem
    for _ in range(2):
        if below.matrix.coarser is not None:
            rows = (present(present(below.matrix.galerkin).coarsening).restriction @ planes.rows.T).T
            below, planes = below.coarser(), planes._replace(rows=rows)
    with contextlib.suppress(SingularMatrixError):
        if below is not problem:
            return _on_level(below, planes, None, None, COARSE_ACCURACY)[1]
    return np.zeros(len(planes.offsets))
