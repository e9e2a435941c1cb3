"""An obstacle problem with a few linear conditions, such as integrals, by Newton's method on their multipliers."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hilbertvi.spaces.kernels.bounds.levels import Level
from hilbertvi.spaces.kernels.bounds.obstacle import Obstacle, Solution
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.kernels.small.lemke import affine_on_polyhedron
from hilbertvi.spaces.validation import EPS, Array, present

MOST_STEPS, MOST_BISECTIONS = 50, 60
RESPONSE_ACCURACY, COARSE_ACCURACY = 1e-3, 1e-4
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

    def responses(self, respond: Callable[[Array, float], Array]) -> Array:
        return np.array([respond(row, RESPONSE_ACCURACY) for row in self.rows])

    def push(self, x: Array, forces: Array, responses: Array, diagonal: Array) -> Array:
        """The change of the multipliers after which the conditions hold, if x responds linearly."""
        compliance = self.rows @ responses.T + np.diag(RIDGE * (self.rows**2 @ (1 / diagonal)) + 1e-300)
        scales = 1 / np.sqrt(np.abs(compliance.diagonal()))
        small, excess = compliance * scales * scales[:, None], scales * self.excess(x)
        if self.equal.all():
            return scales * np.linalg.lstsq(small, excess)[0]
        size = float(np.abs(excess * (self.equal | (forces > 0) | (excess > 0))).max())
        if size == 0:
            return 0 * forces
        room = (forces / scales / size)[~self.equal]
        if (found := affine_on_polyhedron(small, excess / size, -np.eye(len(small))[:, ~self.equal], room)) is None:
            raise SingularMatrixError("the conditions have no multipliers")
        return np.maximum(scales * size * found[0], np.where(self.equal, -np.inf, -forces))


def solve_with_planes(
    problem: Obstacle, planes: Planes, guess: Array | None, forces: Array | None, rtol: float
) -> tuple[Solution, Array]:
    """The solution and the multipliers. `forces` is a guess of those. Raises SingularMatrixError."""
    level = Level.of(problem.A, problem.symmetric, problem.layout)
    into = slice(None) if level.order is None else level.order
    own = problem.renumbered(level), planes._replace(rows=planes.rows[:, into])
    found, forces = _on_level(level, *own, None if guess is None else guess[into], forces, rtol)
    return found.numbered_back(level), forces


def _on_level(
    level: Level, problem: Obstacle, planes: Planes, guess: Array | None, forces: Array | None, rtol: float
) -> tuple[Solution, Array]:
    forces, steps, iterations = _coarse_forces(level, problem, planes) if forces is None else forces, 0, 0

    def solved(forces: Array, guess: Array | None, accuracy: float) -> Solution:
        nonlocal steps, iterations
        found = replace(problem, b=problem.b - forces @ planes.rows).on_level(level, guess, accuracy)
        steps, iterations = steps + found.steps, iterations + found.iterations
        return found

    accuracy = max(rtol, COARSE_ACCURACY)
    found, free = solved(forces, guess, accuracy), None
    for _ in range(MOST_STEPS):
        if free is None or not np.array_equal(free, found.free):
            free, responses = found.free, planes.responses(level.responder(found.free))
        push = planes.push(found.x, forces, responses, level.diagonal)
        x = found.x - push @ responses
        rise = push @ planes.excess(found.x)
        energy = abs(found.x @ (level.A @ found.x)) + EPS * found.x**2 @ level.diagonal
        change = np.sqrt(abs(rise) / energy) if energy else float(rise != 0)
        if accuracy <= rtol and change <= max(10 * rtol, 1e-14):
            return Solution(x.clip(problem.lower, problem.upper), found.free, steps, iterations), forces + push
        accuracy = max(rtol, min(accuracy / 100, change**2 / 100))
        # The dual is concave, so its slope along the step falls.
        short, long, length = 0.0, 1.0, 1.0
        for _ in range(MOST_BISECTIONS):
            trial = solved(forces + length * push, found.x - length * push @ responses, accuracy)
            slope = push @ planes.excess(trial.x)
            if change < 1e-3 or (slope >= -rise / 2 and (length == 1 or slope <= rise / 2)):
                break
            short, long = (length, long) if slope > 0 else (short, length)
            length = (short + long) / 2 if short else long / 4
        found, forces = trial, forces + length * push
    raise SingularMatrixError("the multipliers of the conditions did not settle")


def _coarse_forces(level: Level, problem: Obstacle, planes: Planes) -> Array:
    """From two levels below, where they cost little."""
    below = level
    for _ in range(2):
        if below.coarser is not None:
            rows = (present(below.galerkin).restriction @ planes.rows.T).T
            problem, planes, below = problem.coarser(below), planes._replace(rows=rows), below.coarser
    with contextlib.suppress(SingularMatrixError):
        if below is not level:
            return _on_level(below, problem, planes, None, None, COARSE_ACCURACY)[1]
    return np.zeros(len(planes.offsets))
