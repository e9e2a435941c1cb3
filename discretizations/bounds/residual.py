"""The residual of a continuous function, as densities on cells and facets, and the force of the obstacles."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hilbertvi.discretizations.bounds.diffusion import Diffusion, numbers_of
from hilbertvi.discretizations.bounds.flux_element import flux_element, hat_values
from hilbertvi.discretizations.bounds.sampling import mean_squares, sampled
from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.elements.reference import Lagrange, reference_mass
from hilbertvi.discretizations.forms.functions import evaluate, is_number
from hilbertvi.discretizations.forms.integration import moments
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import EPS, Array

LOAD_PIECES = 2**14  # no piece on which the load is first sampled is larger than this share of the domain
NEGLIGIBLE_PULL = 1e-4  # of the force that an obstacle bears at a vertex


class Residual:
    """λ − F(u), for a multiplier λ that pushes only where u touches an obstacle.

    In a *borne* cell u rests on a constant obstacle, which takes the whole load, however rough. The rest of λ is
    linear on each cell, with the values `pressure` at the vertices. These leave no residual against the hat functions
    if u solves the discrete problem. A lower obstacle gives positive values.

    Attributes
    ----------
    on_cells, on_facets
        The moments of the densities, without the pressure.
    """

    def __init__(self, problem: Diffusion, nodal: Array, contact: Array) -> None:
        """`nodal` holds u by cells, and `contact` is 1 at the nodes on the lower obstacle and −1 on the upper."""
        self._problem, self._element = problem, flux_element(problem.mesh.dim, problem.space.degree)
        self.on_cells, self._load_remainders = _projected(problem.mesh, problem.load, self._element.cell)
        self.on_facets = self._take_off_fluxes(nodal)
        self._facet_oscillations = self._add_boundary_loads()
        self.borne = self._borne_cells(contact)
        self.on_cells[self.borne] = self._load_remainders[self.borne] = 0
        self.pressure = self._pressure(contact)

    def oscillations(self) -> Array:
        """For each cell, a bound on the dual norm of what fluxes of the element's degree cannot balance."""
        problem, element, mesh = self._problem, self._element, self._problem.mesh
        pushes = self.pressure[mesh.sorted_cells] @ element.hat_moments * mesh._measures[:, None]
        squares = _above(element.cell_test, element.cell, self.on_cells + pushes) / mesh._measures
        squares += self._load_remainders
        # The constant of Poincaré's inequality on a convex cell is its diameter over π.
        stiffness = np.maximum(problem.weakest * (math.pi / problem.diameters) ** 2, problem.reaction)
        return np.sqrt(squares / stiffness) + self._facet_oscillations

    def _take_off_fluxes(self, nodal: Array) -> Array:
        problem, element, mesh = self._problem, self._element, self._problem.mesh
        outflows = np.empty((mesh.num_cells, element.outflows.shape[1]))
        for part in chunks(mesh.num_cells, nodal.shape[1]):
            changes = nodal[part] - nodal[part, :1]  # so that a constant has no flux, even in rounding
            products = (problem.metric[part][..., None] * changes[:, None, None]).reshape(len(changes), -1)
            outflows[part] = products @ element.outflows
            self.on_cells[part] += products @ element.divergences
        if problem.reaction.any():
            weights = problem.reaction * mesh._measures
            self.on_cells -= weights[:, None] * (nodal @ reference_mass(element.cell, element.cell))
        return -problem.sum_on_facets(outflows.reshape(mesh.num_cells, mesh.dim + 1, -1))

    def _add_boundary_loads(self) -> Array:
        problem, element, mesh = self._problem, self._element, self._problem.mesh
        oscillations = np.zeros(mesh.num_cells)
        for facets, load in problem.boundary_loads:
            part = Boundary(mesh, facets)
            own, remainders = _projected(part, load, element.facet)
            numbers, cells = numbers_of(mesh, part.facet_points), part._owners
            self.on_facets[numbers] += own
            squares = remainders + _above(element.facet_test, element.facet, own) / part._measures
            # From the trace identity, with Poincaré's inequality.
            trace = part._measures / mesh._measures[cells] * problem.diameters[cells] ** 2
            trace *= (1 / math.pi**2 + 2 / (mesh.dim * math.pi)) / problem.weakest[cells]
            np.add.at(oscillations, cells, np.sqrt(trace * squares) * ~problem.is_fixed[numbers])
        return oscillations

    def _forces(self, cell_moments: Array) -> Array:
        """F(u) against each hat function. On a fixed part of the boundary it is not an obstacle's, and so is zero."""
        problem, element = self._problem, self._element
        forces = -self._by_vertex(cell_moments)
        forces -= np.bincount(problem.facet_vertices.ravel(), (self.on_facets @ hat_values(element.facet)).ravel())
        forces[problem.fixed_facets] = 0
        return forces

    def _by_vertex(self, cell_moments: Array) -> Array:
        vertices = self._problem.mesh.sorted_cells
        return np.bincount(vertices.ravel(), (cell_moments @ hat_values(self._element.cell)).ravel())

    def _borne_cells(self, contact: Array) -> Array:
        problem, mesh = self._problem, self._problem.mesh
        borne = np.zeros(mesh.num_cells, bool)
        for side, bound in ((1, problem.lower), (-1, problem.upper)):
            if not (is_number(bound) and math.isfinite(bound)):
                continue
            resting = (contact == side).all(axis=1)
            for sites, _ in sampled(mesh, np.flatnonzero(resting), 1):
                loads = evaluate(problem.load, sites) - problem.reaction[sites.cells, None] * bound
                resting[sites.cells] = (side * loads <= 0).all(axis=1)
            # At the edge of the contact set the cells that have lifted off take a share of the load.
            taken = self.on_cells * resting[:, None]
            pulls = side * self._forces(self.on_cells - taken) < -NEGLIGIBLE_PULL * np.abs(self._by_vertex(taken))
            borne |= resting & ~pulls[mesh.sorted_cells].any(axis=1)
        return borne

    def _pressure(self, contact: Array) -> Array:
        mesh, forces = self._problem.mesh, self._forces(self.on_cells)
        allowed = np.zeros(len(forces), bool)
        carries = hat_values(self._element.cell) > 1e-12
        for side in (1, -1):
            near_contact = np.bincount(mesh.sorted_cells[(contact == side) @ carries], minlength=len(forces)) > 0
            allowed |= near_contact & (side * forces > 0)
        supports = np.bincount(mesh.sorted_cells.ravel(), mesh._measures.repeat(mesh.dim + 1)) / (mesh.dim + 1)
        return forces * allowed / supports


def _projected(mesh: Mesh, f: Any, element: Lagrange) -> tuple[Array, Array]:
    """The moments of f, and for each cell the integral of the square of what its projection leaves."""
    found = moments(mesh, f, element, square=True, pieces=LOAD_PIECES)
    own, squares = np.array(found[:, :-1]), found[:, -1]
    if is_number(f) or not mesh.dim:
        return own, np.zeros(mesh.num_cells)
    held = np.einsum("ck,ck->c", own @ np.linalg.inv(reference_mass(element, element)), own) / mesh._measures
    return own, (squares - held).clip(0) + 8 * EPS * squares


def _above(lower: Lagrange, full: Lagrange, own: Array) -> Array:
    """From the moments of a polynomial, the square of its part above a lower degree, times the cell's measure."""
    embedding = lower.tabulate(full.nodes)
    projection = embedding @ np.linalg.solve(reference_mass(lower, lower), embedding.T)
    return mean_squares(own @ (np.linalg.inv(reference_mass(full, full)) - projection), full)
