"""Bounds on a function that mends the boundary values between the nodes.

The error e on an edge or a face is carried along the rays towards the rest of each cell that has it, and falls linearly.
What the edges of a face have carried is not carried again. The gradient of that extension is constant along the rays,
so its norms follow from those of e on the boundary.
"""

from __future__ import annotations

import numpy as np

from hilbertvi.discretizations.assembly.definitions import NoGuaranteeError
from hilbertvi.discretizations.assembly.evaluation import evaluate
from hilbertvi.discretizations.assembly.pieces import Pieces
from hilbertvi.discretizations.assembly.remainders import Data
from hilbertvi.discretizations.bounds.diffusion import Diffusion
from hilbertvi.discretizations.bounds.flux_element import hat_gradients
from hilbertvi.discretizations.bounds.polynomials import as_function, element_of, mapped
from hilbertvi.discretizations.bounds.resolution import Resolution, Tolerance
from hilbertvi.discretizations.elements.reference import Lagrange
from hilbertvi.discretizations.expressions.calculus import degree_in, jumps_in, spatial_derivative
from hilbertvi.discretizations.expressions.expression import ZERO, Expression
from hilbertvi.discretizations.meshes.affine import inverse_jacobians
from hilbertvi.discretizations.meshes.geometry import Geometry
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import (
    drawn_inwards,
    find_rows,
    local_edges,
    local_entities,
    reference_corners,
)
from hilbertvi.spaces.validation import Array

JUMPING = "the boundary values jump, or are given by cases inside a facet, so they may be no trace of a function in H¹"
ROUNDING = 1e-11  # of the largest value: by how much u may differ from the boundary values at a node
SHARPNESS = 0.02  # of the norms of e


class Lifting:
    """For each cell, bounds on its `energies`, on the integrals of its `squares`, and on its `sizes`."""

    def __init__(self, problem: Diffusion, nodal: Array) -> None:
        self._problem, self._nodal, mesh = problem, nodal, problem.mesh
        self._noise = ROUNDING * np.abs(nodal).max()
        self._roots, self._slopes, self.sizes = np.zeros((3, mesh.num_cells))  # the first two are root mean squares
        for part, g in problem.fixed:
            self._require_values_at_nodes(g, part._owners, part._corners)
        parts = [(part.facet_points, g) for part, g in problem.fixed if not _is_held_exactly(g, problem)]
        for facets, g in parts if mesh.dim > 1 else ():
            if "region" in g.kinds:
                raise NoGuaranteeError("the boundary values are given by region")
            self._carry_from(facets, g)
        self.squares, self.energies = self._roots**2 * mesh._measures, np.zeros(mesh.num_cells)
        if self._slopes.any():
            self.energies = (
                problem.strongest * self._slopes**2 * mesh._measures + problem.largest_reaction * self.squares
            )

    def _on_entities(self, cells: Array, corners: Array, points: Array) -> tuple[Geometry, Array]:
        """The geometry and the values of u at points of edges or faces, whose reference `corners` are given."""
        geometry = Geometry(self._problem.mesh, cells, corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1]))
        own, table = self._nodal[cells], self._problem.space.reference_element.tabulate(geometry.reference)
        return geometry, own[:, :1] + np.einsum("cqn,cn->cq", table, own - own[:, :1])

    def _require_values_at_nodes(self, g: Expression, cells: Array, corners: Array) -> None:
        nodes = Lagrange(corners.shape[1] - 1, self._problem.space.degree).nodes
        geometry, values = self._on_entities(cells, corners, nodes)
        wanted = evaluate(g, geometry)
        if not np.abs(values - wanted).max() <= self._noise + ROUNDING * np.abs(wanted).max():
            raise NoGuaranteeError("the boundary values jump where two parts meet, so no function in H¹ has them")

    def _carry_from(self, facets: Array, g: Expression) -> None:
        mesh = self._problem.mesh
        is_on_part = np.bincount(facets.ravel(), minlength=len(mesh.points)) > 0
        near = np.flatnonzero(is_on_part[mesh.cells].sum(axis=1) > 1)
        tables = {1: facets} if mesh.dim == 2 else {1: facets[:, local_edges(2)].reshape(-1, 2), 2: facets}
        for dim, table in tables.items():
            entities = local_entities(mesh.dim, dim)
            rows = mesh.sorted_cells[near][:, entities].reshape(-1, dim + 1)
            places, which = np.divmod(np.flatnonzero(find_rows(table, rows) >= 0), len(entities))
            self._carry(g, near[places], entities[which])

    def _carry(self, g: Expression, cells: Array, vertices: Array) -> None:
        """From an edge or a face of each cell. An edge counts −1, 0 or 1 times, so once is enough for a bound."""
        mesh, degree, dim = self._problem.mesh, self._problem.space.degree, vertices.shape[1] - 1
        corners = mesh.points[np.take_along_axis(mesh.sorted_cells[cells], vertices, 1)]
        entities, element = Mesh._of_simplices(corners), Lagrange(dim, degree)
        _, u = self._on_entities(cells, reference_corners(mesh.dim)[vertices], element.nodes)
        _require_continuity(g, entities, u, self._noise)
        tolerance = Tolerance(self._noise * entities._measures.sum() ** 0.5 / 1e3, SHARPNESS)
        resolve = lambda f, less: Resolution(f, entities, degree + 2, tolerance, less=as_function(entities, less))
        error = resolve(g, u)
        roots, (low, high) = np.sqrt(error.squares() / entities._measures), error.extremes()
        hats = (inverse_jacobians(mesh._frames(cells)[1]) @ hat_gradients(mesh.dim).T).mT
        hats = np.take_along_axis(hats, vertices[:, :, None], 1)
        slopes = roots * np.linalg.norm(height := hats.sum(axis=1), axis=1)
        for j, table in enumerate(element.gradients(element.nodes), 1):
            tangents = (as_function(entities, own[:, None]) for own in (corners[:, j] - corners[:, 0]).T)
            along = sum((tangent * spatial_derivative(g, i) for i, tangent in enumerate(tangents)), ZERO)
            change = np.sqrt(resolve(along, mapped(u, table) - u[:, :1]).squares() / entities._measures)
            slopes += change * np.maximum(*np.linalg.norm([hats[:, j], hats[:, j] - height], axis=2))
        sizes = np.maximum(-low, high)
        for total, own in (self._roots, roots), (self._slopes, slopes), (self.sizes, sizes * (sizes > self._noise)):
            np.add.at(total, cells, own)


def _is_held_exactly(g: Expression, problem: Diffusion) -> bool:
    return g.kinds <= {"coordinate"} and degree_in(g, "coordinate") <= problem.space.degree


def _require_continuity(g: Expression, entities: Mesh, u: Array, noise: float) -> None:
    """No step of g may switch inside an edge or a face, and there g must tend to the values at the nodes."""
    if not (jumps := jumps_in(g, "coordinate")):
        return
    found = Data(jumps, 1, 1).on(Pieces(entities, slice(None)))
    allowed = np.array([[np.pi if node.operation is np.arctan2 else 0] for node in jumps])
    element = element_of(entities.dim, u)
    near, nearer = (
        np.abs(evaluate(g, Geometry(entities, slice(None), drawn_inwards(element.nodes, share))) - u)
        for share in (1e-3, 1e-9)
    )
    if not (found.high - found.low <= allowed).all() or (nearer > near / 2 + 1e-8 * np.ptp(u) + noise).any():
        raise NoGuaranteeError(JUMPING)
