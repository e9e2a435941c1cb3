"""What it costs that a function meets obstacles and boundary values only at its nodes.

A polynomial is above another if its Bernstein coefficients are. So u is made feasible by moving its coefficients, in a
higher degree, past those of an *envelope* of each obstacle: a polynomial on each cell that is proved to cover it. The
obstacle need not be continuous. Coefficients on a fixed boundary cannot move, and there the function is cut off at the
obstacle instead.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hilbertvi.discretizations.assembly.definitions import NoGuaranteeError
from hilbertvi.discretizations.bounds.coefficients import is_constant_on_cells, on_each_cell
from hilbertvi.discretizations.bounds.diffusion import Diffusion
from hilbertvi.discretizations.bounds.flux_element import hat_values
from hilbertvi.discretizations.bounds.lifting import Lifting
from hilbertvi.discretizations.bounds.polynomials import (
    as_function,
    bernstein,
    element_of,
    elevated,
    gradients,
    mapped,
    mean_squares,
)
from hilbertvi.discretizations.bounds.resolution import Resolution, Tolerance
from hilbertvi.discretizations.elements.reference import Lagrange, bernstein_matrix, reference_mass
from hilbertvi.discretizations.expressions.calculus import is_continuous_in, spatial_derivative
from hilbertvi.discretizations.expressions.expression import Expression, apply, in_order, less
from hilbertvi.discretizations.expressions.vocabulary import call, where
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace
from hilbertvi.spaces.validation import EPS, Array

EXTRA_DEGREES = 2  # so that the gap under an envelope is of higher order than the square of the error
ROUNDING = 256 * EPS  # of the largest value
SHARPNESS = 0.1  # of the rest of the bound: the tolerance for the energy of what is cut off


class _Obstacle(NamedTuple):
    """From below: an upper one has its sign changed. `fit` and `errors` are those of its projection."""

    function: Expression
    envelope: Array
    fit: Array
    errors: Array


class Feasibility:
    """About a truly feasible function v = u + d, where `nodal` holds u by cells.

    Attributes
    ----------
    is_unmoved
        For each cell, whether d vanishes there.
    causes
        For each cell, the one whose envelope moved it most. That is the one to refine.
    """

    def __init__(self, problem: Diffusion, nodal: Array, contact: Array) -> None:
        self._problem, self.lifting, dim = problem, Lifting(problem, nodal), problem.mesh.dim
        is_flat = all(map(is_constant_on_cells, problem.obstacles.values()))
        is_plain = not problem.obstacles or (is_flat and problem.space.degree == 1)
        self._degree = problem.space.degree + (0 if is_plain else EXTRA_DEGREES)
        self._nodal = elevated(dim, nodal, self._degree)
        u = bernstein(dim, self._nodal)
        resting = {side: (contact == side).all(axis=1) for side in problem.obstacles}
        self._obstacles = {
            side: self._enveloped(side * f, side, u, resting[side]) for side, f in problem.obstacles.items()
        }
        self._noise = ROUNDING * np.abs(u).max()
        self._changes, self.causes = np.zeros((len(u), 1)), np.arange(len(u))
        if any((own.envelope - side * u > self._noise).any() for side, own in self._obstacles.items()) or not is_flat:
            self._changes, self.causes = self._changes_to_pass(u, resting)
        # For each side and cell, by how much v may still cross the obstacle before it is cut off.
        self._excess = {
            side: (own.envelope - side * (u + self._changes)).max(axis=1) + self.lifting.sizes
            for side, own in self._obstacles.items()
        }
        self.is_unmoved = ~self._changes.any(axis=1) & (self.lifting.sizes == 0)
        for excess in self._excess.values():
            self.is_unmoved &= excess <= self._noise

    def _enveloped(self, f: Expression, side: int, u: Array, is_resting: Array) -> _Obstacle:
        mesh, degree = self._problem.mesh, self._degree
        if any(node.number in (np.inf, -np.inf) for node in in_order([f])):  # far below u, its value is of no account
            f = call(np.maximum, f, float((side * u).min() - np.abs(u).max() - 1))
        if is_constant_on_cells(f):
            values = on_each_cell(f, mesh)[:, None]
            return _Obstacle(f, values, values, np.zeros(mesh.num_cells))
        found = Resolution(f, mesh, degree + 1)
        fit = found.projection(degree)
        over_fit = bernstein(mesh.dim, fit.nodal) + found.extremes(fit.nodal)[1][:, None]
        # That is close to a smooth obstacle. A rough one is better covered by lifting u.
        lift = found.extremes(side * self._nodal)[1]
        if not np.isfinite(lift).all():
            raise NoGuaranteeError("an obstacle could not be bounded")
        rises = over_fit - side * u
        is_closer = np.where(is_resting, rises.mean(axis=1), rises.max(axis=1)) <= lift
        return _Obstacle(
            f, np.where(is_closer[:, None], over_fit, side * u + lift[:, None]), fit.nodal, fit.moment_errors
        )

    def _changes_to_pass(self, u: Array, resting: dict[int, Array]) -> tuple[Array, Array]:
        """The changes of the Bernstein coefficients, and their causes. A resting cell is laid on the envelope."""
        problem = self._problem
        space = MeshSpace(problem.mesh, Lagrange(problem.mesh.dim, self._degree), True)
        places, changes, needs = space.dof_map.cells, np.zeros(space.dim), {}
        for side, own in self._obstacles.items():
            needs[side] = np.full(space.dim, -np.inf)
            np.maximum.at(needs[side], places, own.envelope - side * u)
            changes[places[resting[side]]] = side * needs[side][places[resting[side]]]
        causes = space.dof_map.owners()[0].copy()
        for side, own in self._obstacles.items():
            changes = side * np.maximum(side * changes, needs[side])
            is_cause = own.envelope - side * u == side * changes[places]
            causes[places[is_cause]] = np.nonzero(is_cause)[0]
        for part, _ in problem.fixed:
            changes[space._on_boundary(part)] = 0
        changes, cells = np.where(np.abs(changes) > self._noise, changes, 0)[places], np.arange(len(u))
        return changes, np.where(changes.any(axis=1), causes[places[cells, np.abs(changes).argmax(axis=1)]], cells)

    def costs(self, pressure: Array, beside: float) -> Array:
        """For each cell, the energy of d plus twice the work of the pressure through the gap that v leaves."""
        problem, mesh = self._problem, self._problem.mesh
        roots, moved, v = np.sqrt(self.lifting.energies), np.flatnonzero(self._changes.any(axis=1)), self._nodal
        if len(moved):
            d = mapped(self._changes[moved], np.linalg.inv(bernstein_matrix(element_of(mesh.dim, v))))
            energies = problem.strongest[moved] * mean_squares(mesh.dim, gradients(mesh, d, moved)).sum(axis=1)
            energies += problem.largest_reaction[moved] * mean_squares(mesh.dim, d)
            roots[moved] += np.sqrt(energies * mesh._measures[moved])
            v = np.array(v)
            v[moved] += d
        work, shifts = np.zeros(mesh.num_cells), np.array(self.lifting.sizes)
        for side, own in self._obstacles.items():
            if len(crossed := np.flatnonzero(self._excess[side] > self._noise)):
                roots[crossed] += self._cut_off(own.function, side * v, crossed, self._excess[side][crossed], beside)
                shifts[crossed] += self._excess[side][crossed]
        for side, own in self._obstacles.items():
            pushes = (side * pressure[mesh.sorted_cells]).clip(0)
            cells, element = np.flatnonzero(pushes.any(axis=1)), element_of(mesh.dim, v)
            gaps = side * v[cells] - own.fit[cells] + shifts[cells, None]
            moments = gaps @ reference_mass(element, element) @ hat_values(element) * mesh._measures[cells, None]
            work[cells] += ((moments + own.errors[cells, None]) * pushes[cells]).sum(axis=1).clip(0)
        return roots**2 + 2 * work

    def _cut_off(self, f: Expression, v: Array, cells: Array, excess: Array, beside: float) -> Array:
        """For these cells, the energy norm of what v gains where it is raised to f."""
        problem, mesh = self._problem, self._problem.mesh
        if "region" in f.kinds or not is_continuous_in(f, "coordinate"):
            raise NoGuaranteeError(
                "an obstacle jumps, or is given by cases, close to the boundary values or the other one"
            )
        is_cut = apply(less, as_function(mesh, v) - as_function(mesh, self.lifting.sizes[:, None]), f)
        tolerance = Tolerance(SHARPNESS * beside / math.sqrt(problem.strongest[cells].max()), SHARPNESS)
        squares = np.zeros(len(cells))
        for axis, slope in enumerate(gradients(mesh, v).swapaxes(0, 1)):
            change = where(is_cut, spatial_derivative(f, axis) - as_function(mesh, slope), 0)
            squares += Resolution(change, mesh, self._degree, tolerance, cells=cells).squares()[cells]
        of_values = problem.largest_reaction[cells] * excess**2 * mesh._measures[cells]
        return np.sqrt(problem.strongest[cells] * squares + of_values)
