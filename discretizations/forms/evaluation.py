"""Evaluation as a linear map B from coefficients to values at points. A form is then Bᵀg(Bu)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.elements.dofs import DofMap, assemble, chunks
from hilbertvi.discretizations.elements.reference import quadrature_rule, reference_weights
from hilbertvi.discretizations.forms.bilinear import inverse_maps
from hilbertvi.discretizations.forms.discrete import ElementSpace
from hilbertvi.discretizations.forms.functions import Sites, evaluate, pointwise, sites_in, vectors_in
from hilbertvi.discretizations.forms.integration import common_refinement
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, Matrix


def evaluation_matrix(space: ElementSpace, sites: Sites) -> Matrix:
    """B, with a row for each site. The sites may lie on a boundary or in another mesh."""
    cells, reference = sites_in(space.mesh, sites)
    table = space.reference_element.tabulate(reference)
    table = np.broadcast_to(table, (len(space.dof_map.cells[cells]), *table.shape[-2:]))
    rows = np.arange(table.shape[0] * table.shape[1], dtype=space.dof_map.cells.dtype).reshape(table.shape[:2])
    matrix = assemble(np.where(np.abs(table) < 1e-14, 0, table), DofMap(rows, rows.size), space.dof_map.on(cells))
    matrix.eliminate_zeros()
    return matrix


def gradient_matrix(space: ElementSpace, reference: Array) -> Matrix:
    """B for the gradient at the same reference points of every cell, with the rows of each direction together."""
    table = np.einsum(
        "ijc,jqn->icqn", inverse_maps(space.mesh, slice(None)), space.reference_element.gradients(reference)
    )
    rows = np.arange(table.shape[1] * table.shape[2], dtype=space.dof_map.cells.dtype).reshape(table.shape[1:3])
    matrix = sp.vstack([assemble(part, DofMap(rows, rows.size), space.dof_map) for part in table], format="csr")
    matrix.eliminate_zeros()
    return matrix


class Evaluation:
    """B at the points of a rule for g(u, *data), applied a block of cells at a time and never stored.

    Values and derivatives share these points, so that each derivative is exact for the discrete problem. Cells are
    cut where vectors of other meshes among the data have kinks. A space that `has_own_rule` keeps that.
    """

    def __init__(self, space: ElementSpace, data: Sequence[Any]) -> None:
        self._space, self._data, mesh, element = space, data, space.mesh, space.reference_element
        vectors = [x for f in data for x in vectors_in(f)]
        if space.has_own_rule or mesh.dim == 0:
            self._points, self._weights, vectors = element.nodes, reference_weights(element), []
        else:
            degree = space.integration.nonlinear_degree(max([0, *(x.space.degree for x in vectors)]))
            self._points, self._weights = quadrature_rule(mesh.dim, degree)
        self._pieces = common_refinement(mesh, [x.space.mesh for x in vectors])

    def load(self, g: Callable[..., Any], x: Vector) -> Array:
        """Bᵀg(Bx, *data), with the weights of the rule."""
        local = np.empty((len(self._pieces.cells), len(self._space.reference_element.nodes)))
        for part, table, values in self._blocks(pointwise(g, x, *self._data)):
            local[part] = values @ table if table.ndim == 2 else np.einsum("cq,cqi->ci", values, table)
        return self._dof_map.add_up(local)

    def form(self, g: Callable[..., Any], x: Vector, factor: Any = None) -> Matrix:
        """Bᵀg(Bx, *data)B, with g times the function `factor` if there is one."""
        count, f = len(self._space.reference_element.nodes), pointwise(g, x, *self._data)
        local = np.empty((len(self._pieces.cells), count, count))
        for part, table, values in self._blocks(f if factor is None else pointwise(np.multiply, f, factor)):
            products = table[..., :, None] * table[..., None, :]
            shared = table.ndim == 2
            local[part] = np.tensordot(values, products, 1) if shared else np.einsum("cq,cqij->cij", values, products)
        matrix = assemble(local, self._dof_map, self._dof_map)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _dof_map(self) -> DofMap:
        return self._space.dof_map if self._pieces.corners is None else self._space.dof_map.on(self._pieces.cells)

    def _blocks(self, f: Any) -> Iterator[tuple[slice, Array, Array]]:
        """Some of the pieces, the basis at their points, and f there times the weights."""
        element = self._space.reference_element
        shared = np.eye(len(self._points)) if self._points is element.nodes else element.tabulate(self._points)
        for part in chunks(len(self._pieces.cells), len(self._points)):
            sites, measures = self._pieces.sites(self._space.mesh, part, self._points)
            table = shared if sites.reference.ndim == 2 else element.tabulate(sites.reference)
            yield part, table, evaluate(f, sites) * np.outer(measures, self._weights)
