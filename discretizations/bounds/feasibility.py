"""What it costs that a function meets obstacles and boundary values only at its nodes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hilbertvi.discretizations.bounds.diffusion import Diffusion
from hilbertvi.discretizations.bounds.lattice import energies
from hilbertvi.discretizations.bounds.residual import Residual
from hilbertvi.discretizations.bounds.sampling import halvings_for
from hilbertvi.discretizations.elements.reference import Lagrange
from hilbertvi.discretizations.forms.functions import Sites, evaluate, is_number
from hilbertvi.discretizations.forms.transcript import NoGuaranteeError
from hilbertvi.discretizations.meshes.topology import find_rows, local_edges, local_entities, reference_corners
from hilbertvi.spaces.validation import Array

LATTICE_PIECES = 2**16  # no piece on which an obstacle is sampled is larger than this share of the domain
CELLS_SEARCHED, BISECTIONS, JUMP = 50, 30, 1e-2
JUMPING = "an obstacle jumps beside the contact set"


class Feasibility:
    """About a truly feasible function v = u + d, where `nodal` holds u by cells.

    v is u with its boundary values mended, laid on the obstacles well inside the contact set, and then clipped.
    """

    def __init__(self, problem: Diffusion, nodal: Array, contact: Array, residual: Residual) -> None:
        self._problem, self._nodal, self._residual, mesh = problem, nodal, residual, problem.mesh
        self._lifting, self._resting = _Lifting(problem, nodal), {}
        for side, bound in ((1, problem.lower), (-1, problem.upper)):
            if not is_number(bound):
                self._resting[side] = resting = np.ones(len(mesh.points))
                resting[mesh.sorted_cells[(contact != side).any(axis=1)]] = resting[problem.fixed_facets] = 0

    def costs(self, beside: float) -> Array:
        """For each cell, the energy of d plus twice the work of the pressure through the gap that v leaves."""
        problem, cells = self._problem, self._cells_that_may_cost()
        with np.errstate(invalid="ignore"):
            costs = energies(problem.mesh, cells, self._halvings(cells), self._fields, problem.metric, beside)
        if not np.isfinite(costs).all():
            raise NoGuaranteeError(JUMPING)
        worst = cells[np.argsort(-costs[cells])[:CELLS_SEARCHED]]
        worst = worst[costs[worst] > 0]
        if any(_jumps(problem, bound, worst) for bound in (problem.lower, problem.upper) if not is_number(bound)):
            raise NoGuaranteeError(JUMPING)
        return costs

    def boundary_misfit(self) -> tuple[float, float]:
        """The energy norm and the L² norm of a function that mends the boundary values."""
        problem, cells = self._problem, self._lifting.cells

        def norm(metric: Array, weights: Array) -> float:
            def fields(sites: Sites) -> tuple[Array, Array]:
                change = self._lifting(sites)
                return change, weights[sites.cells, None] * change**2

            return math.sqrt(energies(problem.mesh, cells, self._halvings(cells), fields, metric, math.inf).sum())

        if not len(cells):
            return 0.0, 0.0
        return norm(problem.metric, problem.reaction), norm(0 * problem.metric, np.ones(len(problem.reaction)))

    def _halvings(self, cells: Array) -> Array:
        problem = self._problem
        least = min(2 + math.ceil(math.log2(problem.space.degree)), 3 if problem.mesh.dim == 3 else 6)
        if self._resting or len(self._lifting.cells):
            return np.maximum(halvings_for(problem.mesh, cells, LATTICE_PIECES), least)
        return np.full(len(cells), least)

    def _cells_that_may_cost(self) -> Array:
        problem, mesh = self._problem, self._problem.mesh
        if self._resting:
            return np.arange(mesh.num_cells)
        low, high = (extreme.reduce(list(self._nodal.T)) for extreme in (np.minimum, np.maximum))
        reach = (problem.space.degree - 1) * (high - low)  # by which a polynomial may pass its nodal values
        pressure = self._residual.pressure[mesh.sorted_cells]
        may = (low - reach < problem.lower) | (high + reach > problem.upper)
        may |= (pressure > 0).any(axis=1) & (high > problem.lower)
        may |= (pressure < 0).any(axis=1) & (low < problem.upper)
        may[self._lifting.cells] = True
        return np.flatnonzero(may)

    def _fields(self, sites: Sites) -> tuple[Array, Array]:
        problem, vertices = self._problem, self._problem.mesh.sorted_cells[sites.cells]
        hats = Lagrange(problem.mesh.dim, 1).tabulate(sites.reference).T
        u = _values(problem, self._nodal, sites)
        bounds = {1: evaluate(problem.lower, sites), -1: evaluate(problem.upper, sites)}
        v = u + self._lifting(sites)
        for side, resting in self._resting.items():
            share = resting[vertices] @ hats
            v += np.where(share > 0, share * (bounds[side] - u), 0)
        v = v.clip(bounds[1], bounds[-1])
        density = problem.reaction[sites.cells, None] * (v - u) ** 2
        for side, bound in bounds.items():
            pressure = (side * self._residual.pressure[vertices]).clip(0)
            if side in self._resting:  # where v is laid on the obstacle, the gap is only rounding
                pressure[self._resting[side][vertices].all(axis=1)] = 0
            if pressure.any():
                density += np.where((pushes := pressure @ hats) > 0, 2 * pushes * side * (v - bound), 0)
        return v - u, density


def _values(problem: Diffusion, nodal: Array, sites: Sites) -> Array:
    own = nodal[sites.cells]  # taken from the first node, so that a constant stays exact
    return own[:, :1] + (own - own[:, :1]) @ problem.space.reference_element.tabulate(sites.reference).T


class _Lifting:
    """Extends the error in the boundary values into the cells that touch them, continuously.

    The error on an edge or a face is carried along the rays towards the rest of the cell, and falls linearly. What the
    edges of a face have carried is not carried again.
    """

    def __init__(self, problem: Diffusion, nodal: Array) -> None:
        self._problem, self._nodal, mesh = problem, nodal, problem.mesh
        self._parts = [(facets, g) for facets, g in problem.fixed if not is_number(g) and mesh.dim > 1]
        touched = np.zeros(len(mesh.points), np.int8)
        for facets, _ in self._parts:
            touched[facets] = 1
        self.cells = np.flatnonzero(touched[mesh.cells].sum(axis=1) > 1) if self._parts else np.zeros(0, int)
        self._place = np.full(mesh.num_cells, -1)
        self._place[self.cells] = np.arange(len(self.cells))
        self._entities = []  # local vertices, and for each cell the part that holds them and their weight
        if self._parts:
            faces = [(face, self._part_of(face)) for face in local_entities(3, 2) if mesh.dim == 3]
            self._entities = [(face, parts, np.ones(len(parts))) for face, parts in faces]
            for edge in local_edges(mesh.dim):
                on_faces = sum(parts >= 0 for face, parts in faces if np.isin(edge, face).all())
                self._entities.append((edge, self._part_of(edge), np.ones(len(self.cells)) - on_faces))

    def _part_of(self, entity: Array) -> Array:
        mesh, parts = self._problem.mesh, np.full(len(self.cells), -1)
        for i, (facets, _) in enumerate(self._parts):
            table = facets if len(entity) == mesh.dim else facets[:, local_edges(2)].reshape(-1, 2)
            parts[find_rows(table, mesh.sorted_cells[self.cells][:, entity]) >= 0] = i
        return parts

    def __call__(self, sites: Sites) -> Array:
        mesh, change = self._problem.mesh, np.zeros(sites.shape)
        near = np.flatnonzero(self._place[sites.cells] >= 0)
        places, hats = self._place[sites.cells[near]], Lagrange(mesh.dim, 1).tabulate(sites.reference)
        for entity, parts, weights in self._entities if len(near) else ():
            height = hats[:, entity].sum(axis=1)
            feet = np.where(height[:, None] > 0, hats[:, entity], 1)
            feet = feet / feet.sum(axis=1, keepdims=True) @ reference_corners(mesh.dim)[entity]
            for i, (_, g) in enumerate(self._parts):
                if (chosen := (parts[places] == i) & (weights[places] != 0)).any():
                    on_boundary = Sites(mesh, sites.cells[near[chosen]], feet)
                    error = evaluate(g, on_boundary) - _values(self._problem, self._nodal, on_boundary)
                    change[near[chosen]] += weights[places[chosen], None] * height * error
        return change


def _jumps(problem: Diffusion, f: Any, cells: Array) -> bool:
    """Bisects each edge of the cells towards the largest change of f, and sees whether the change stays."""
    mesh = problem.mesh
    if not len(cells):
        return False
    ends = np.tile(reference_corners(mesh.dim)[local_edges(mesh.dim)], (len(cells), 1, 1))
    owners, rows = cells.repeat(len(ends) // len(cells)), np.arange(len(ends))
    values = np.nan_to_num(evaluate(f, Sites(mesh, owners, ends)), posinf=1e100, neginf=-1e100)
    spread, noise = np.abs(values[:, 1] - values[:, 0]), 1e-10 * np.abs(values).min(axis=1)
    for _ in range(BISECTIONS):
        middle = ends.mean(axis=1)
        value = np.nan_to_num(evaluate(f, Sites(mesh, owners, middle[:, None]))[:, 0], posinf=1e100, neginf=-1e100)
        changes = np.abs(values - value[:, None])
        spread, nearer = np.maximum(spread, changes.max(axis=1)), changes.argmin(axis=1)
        ends[rows, nearer], values[rows, nearer] = middle, value
    return bool((np.abs(values[:, 1] - values[:, 0]) > JUMP * spread + noise + 1e-10 * spread.max()).any())
