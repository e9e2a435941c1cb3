"""The residual of a continuous function, as densities on cells and facets, and the force of the obstacles."""

from __future__ import annotations

import itertools
import math

import numpy as np

from hilbertvi.discretizations.bounds.coefficients import Coefficient, times_polynomial
from hilbertvi.discretizations.bounds.diffusion import Diffusion, numbers_of
from hilbertvi.discretizations.bounds.flux_element import flux_element, hat_values
from hilbertvi.discretizations.bounds.polynomials import gradients, mean_squares, times
from hilbertvi.discretizations.elements.reference import Lagrange, reference_mass
from hilbertvi.discretizations.expressions.expression import ZERO
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import CellIndex
from hilbertvi.spaces.validation import Array

NEGLIGIBLE_PULL = 1e-4  # of the force that an obstacle bears at a vertex


class Residual:
    """λ − F(u), for a multiplier λ that pushes only where u touches an obstacle.

    In a *borne* cell u rests on a constant obstacle, which takes the whole load, however rough. On each other cell
    that touches one, λ is linear, with a row of `pressure` for its values at the vertices. These leave no residual
    against the hat functions if u solves the discrete problem. A lower obstacle gives positive values.

    Attributes
    ----------
    on_cells, on_facets
        The moments of the polynomial densities, without the pressure.
    unknown_loads
        For each cell, a bound on the integral of what those leave of the densities.
    """

    def __init__(self, problem: Diffusion, nodal: Array, contact: Array, is_unmoved: Array, tolerance: float) -> None:
        """`nodal` holds u by cells, and `contact` is 1 at the nodes on the lower obstacle and −1 on the upper.

        A cell can be borne only if the feasible function that stands for u `is_unmoved` there. `tolerance` is the
        fraction of the usual error of quadrature that the loads may keep.
        """
        mesh, degree = problem.mesh, problem.space.degree
        self._problem, self._element = problem, flux_element(mesh.dim, degree)
        divergences, self.on_facets, self._flux_errors = self._of_fluxes(nodal)
        self._facet_oscillations, on_boundary = self._add_boundary_loads(tolerance)
        load, c = problem.coefficient(problem.load), problem.coefficient(problem.c)
        self._set_densities(load, c, nodal, divergences)
        self.borne = self._borne_cells(contact, is_unmoved)
        if tolerance < 1:
            load, c = (f.sharpened(tolerance, ~self.borne) for f in (load, c))
            self._set_densities(load, c, nodal, divergences)
        self.on_cells[self.borne] = 0
        self.unknown_loads = np.where(self.borne, 0, self._moment_errors) + on_boundary
        self.pressure = self._pressure(contact)

    def _set_densities(self, load: Coefficient, c: Coefficient, nodal: Array, divergences: Array) -> None:
        mesh, degree = self._problem.mesh, self._problem.space.degree
        self._load = load.projection(degree)
        density, self._moment_errors = self._load.nodal, self._load.moment_errors
        self._reaction_remainders = np.zeros(mesh.num_cells)
        if self._problem.c is not ZERO:
            reaction = times_polynomial(c.projection(degree), mesh, nodal, degree)
            density, self._reaction_remainders = density - reaction.nodal, reaction.norms
            self._moment_errors = self._moment_errors + reaction.moment_errors
        self.on_cells = _moments(mesh, density, self._element.cell) + divergences

    def oscillations(self) -> Array:
        """For each cell, a bound on the dual norm of what fluxes of the element's degree cannot balance."""
        problem, element, mesh = self._problem, self._element, self._problem.mesh
        pushes = times(self.pressure, element.hat_moments) * mesh._measures[:, None]
        squares = _above(element.cell_test, element.cell, self.on_cells + pushes) / mesh._measures
        # The constant of Poincaré's inequality on a convex cell is its diameter over π.
        stiffness = np.maximum(problem.weakest * (math.pi / problem.diameters) ** 2, problem.reaction)
        # The load's remainder is orthogonal to the polynomials, but for the error of its projection.
        load, is_loaded = self._load, ~self.borne
        norms = np.sqrt(squares + np.where(is_loaded, load.squares + 2 * np.sqrt(squares * load.moment_squares), 0))
        if mesh.dim == 1:  # where a function is within √(h/3) times its slope's norm of its mean
            of_size = load.sizes * np.sqrt(mesh._measures * stiffness / (3 * problem.weakest))
            norms = np.minimum(norms, np.sqrt(squares) + of_size)
        of_densities = (norms + is_loaded * self._reaction_remainders) / np.sqrt(stiffness)
        return of_densities + self._facet_oscillations + self._flux_errors / np.sqrt(problem.weakest)

    def _of_fluxes(self, nodal: Array) -> tuple[Array, Array, Array]:
        """The moments on cells and on facets that come from A∇u, once it is projected onto one degree less than u's.

        Also returns the norms of what the projection leaves.
        """
        problem, element, mesh = self._problem, self._element, self._problem.mesh
        degree, slopes = element.cell_test.degree, gradients(problem.inverse_jacobians, nodal)
        entries = dict.fromkeys(entry for row in problem.A for entry in row if entry is not ZERO)
        fits = {entry: problem.coefficient(entry).projection(2 * degree) for entry in entries}
        flux, errors = np.zeros((*slopes.shape[1:], mesh.num_cells)), np.zeros((mesh.dim, mesh.num_cells))
        for i, j in itertools.product(range(mesh.dim), repeat=2):
            if problem.A[i][j] is not ZERO:
                found = times_polynomial(fits[problem.A[i][j]], mesh, slopes[:, j], degree)
                flux[i] += found.nodal.T
                errors[i] += found.norms
        pulled_back = np.einsum("iac,inc->anc", problem.inverse_jacobians.transpose(1, 2, 0), flux)
        pulled_back = (pulled_back.reshape(-1, mesh.num_cells) * mesh._measures).T
        outflows = (pulled_back @ element.outflows).reshape(mesh.num_cells, mesh.dim + 1, -1)
        return times(pulled_back, element.divergences), -problem.sum_on_facets(outflows), np.linalg.norm(errors, axis=0)

    def _add_boundary_loads(self, tolerance: float) -> tuple[Array, Array]:
        """Returns their oscillations, and bounds on the integrals that their projections leave."""
        problem, element, mesh = self._problem, self._element, self._problem.mesh
        oscillations, unknown = np.zeros((2, mesh.num_cells))
        for part, f in problem.boundary_loads:
            numbers, cells = numbers_of(mesh, part.facet_points), part._owners
            is_free, degree = ~problem.is_fixed[numbers], element.facet.degree
            load = Coefficient(f, part, degree).sharpened(tolerance, is_free).projection(degree)
            own = _moments(part, load.nodal, element.facet)
            self.on_facets[numbers] += own
            above = np.sqrt(_above(element.facet_test, element.facet, own) / part._measures)
            # From the trace identity, with Poincaré's inequality.
            trace = part._measures / mesh._measures[cells] * problem.diameters[cells] ** 2
            trace *= (1 / math.pi**2 + 2 / (mesh.dim * math.pi)) / problem.weakest[cells]
            np.add.at(oscillations, cells[is_free], (np.sqrt(trace) * (above + np.sqrt(load.squares)))[is_free])
            np.add.at(unknown, cells[is_free], load.moment_errors[is_free])
        return oscillations, unknown

    def _forces(self) -> Array:
        """F(u) against each hat function. On a fixed part of the boundary it is not an obstacle's, and so is zero."""
        problem, element = self._problem, self._element
        forces = -self._by_vertex(slice(None))
        forces -= np.bincount(problem.facet_vertices.ravel(), (self.on_facets @ hat_values(element.facet)).ravel())
        forces[problem.fixed_facets] = 0
        return forces

    def _by_vertex(self, cells: CellIndex) -> Array:
        """The densities on these cells against each hat function."""
        mesh, moments = self._problem.mesh, self.on_cells[cells] @ hat_values(self._element.cell)
        return np.bincount(mesh.sorted_cells[cells].ravel(), moments.ravel(), len(mesh.points))

    def _borne_cells(self, contact: Array, is_unmoved: Array) -> Array:
        problem, mesh = self._problem, self._problem.mesh
        borne, load, forces = np.zeros(mesh.num_cells, bool), problem.coefficient(problem.load), None
        for side, bound in problem.obstacles.items():
            resting = (contact == side).all(axis=1) & is_unmoved
            if bound.number is None or not resting.any():
                continue
            c = problem.reaction if side * bound.number >= 0 else problem.largest_reaction
            resting &= side * (bound.number * c - load.extremes[side > 0]) >= 0
            # At the edge of the contact set the cells that have lifted off take a part of the load.
            cells, forces = np.flatnonzero(resting), self._forces() if forces is None else forces
            taken = self._by_vertex(cells)
            pulls = side * (forces + taken) < -NEGLIGIBLE_PULL * np.abs(taken)
            pulls[problem.fixed_facets] = False
            borne[cells] |= ~pulls[mesh.sorted_cells[cells].T].any(axis=0)
        return borne

    def _pressure(self, contact: Array) -> Array:
        mesh, forces = self._problem.mesh, self._forces()
        allowed = np.zeros(len(forces), bool)
        for side in self._problem.obstacles:
            allowed |= near_contact(self._problem, contact == side) & (side * forces > 0)
        is_pressed = contact.any(axis=1) & ~self.borne
        measures = is_pressed * mesh._measures / (mesh.dim + 1)
        supports = np.bincount(mesh.sorted_cells.ravel(), measures.repeat(mesh.dim + 1))
        at_vertices = np.divide(forces, supports, out=np.zeros(len(forces)), where=allowed & (supports > 0))
        return (at_vertices[mesh.sorted_cells.T] * is_pressed).T


def near_contact(problem: Diffusion, touches: Array) -> Array:
    """For each vertex, whether its hat function is positive at a node that `touches`, which is given by cells."""
    near = np.zeros(len(problem.mesh.points), bool)
    carries = hat_values(Lagrange(problem.mesh.dim, problem.space.degree)) > 1e-12
    for vertices, nodes in zip(problem.mesh.sorted_cells.T, carries.T, strict=True):
        near[vertices[touches[:, nodes].any(axis=1)]] = True
    return near


def _moments(mesh: Mesh, nodal: Array, element: Lagrange) -> Array:
    own = element if nodal.shape[1] > 1 else Lagrange(mesh.dim, 0)
    return times(nodal, reference_mass(own, element)) * mesh._measures[:, None]


def _above(lower: Lagrange, full: Lagrange, own: Array) -> Array:
    """From the moments of a polynomial, the square of its part above a lower degree, times the cell's measure."""
    embedding = lower.tabulate(full.nodes)
    projection = embedding @ np.linalg.solve(reference_mass(lower, lower), embedding.T)
    return mean_squares(full.dim, times(own, np.linalg.inv(reference_mass(full, full)) - projection))
