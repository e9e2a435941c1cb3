"""Numbers the unknowns, and sums the cells' contributions. Nothing here depends on the dimension."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.elements.pattern import Pattern
from hilbertvi.discretizations.elements.reference import Element, Lagrange
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import CellIndex, incidence_of, local_entities, number_rows, rows_of
from hilbertvi.spaces.validation import Array, Matrix

CHUNK_POINTS = 2**15  # temporaries of this length stay in cache


@dataclass(frozen=True)
class DofMap:
    """`cells[c, j]` is the unknown at node j of cell c. Nodes that are held at zero point to `size`.

    If it comes from `without`, then `source` has the map before that, and the unknowns that were kept of it.
    """

    cells: Array
    size: int
    shared: bool = True
    constrained: bool = False
    source: tuple[DofMap, Array] | None = None

    @property
    def whole(self) -> DofMap:
        return self if self.source is None else self.source[0]

    @property
    def kept(self) -> Array:
        """The unknowns by their numbers in the `whole`."""
        return np.arange(self.size) if self.source is None else self.source[1]

    def pattern_with(self, trial: DofMap, cell_order: Array | None) -> Pattern:
        """It has one more row and column, for nodes that are held at zero."""
        if trial is not self:
            return Pattern(self.cells, trial.cells, (self.size + 1, trial.size + 1), cell_order)
        if "_pattern" not in vars(self):
            vars(self)["_pattern"] = Pattern(self.cells, self.cells, (self.size + 1,) * 2, cell_order)
        return cast(Pattern, vars(self)["_pattern"])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_pattern"}

    def gather(self, coefficients: Array, cells: CellIndex = slice(None)) -> Array:
        if not self.shared:
            return coefficients.reshape(self.cells.shape)[cells]
        index = rows_of(self.cells, cells)
        values = coefficients.take(index, mode="clip")
        return values * (index < self.size) if self.constrained else values

    def add_up(self, local: Array, cells: CellIndex | None = None) -> Array:
        if cells is None and not self.shared:
            return local.reshape(-1)
        index = self.cells if cells is None else self.cells[cells]
        return np.bincount(index.ravel(), local.ravel(), self.size + 1)[:-1]

    def add_into(self, total: Array, local: Array, cells: CellIndex) -> None:
        """`total` has one more place, for the nodes that are held at zero."""
        if not self.shared and isinstance(cells, slice):
            total[:-1].reshape(self.cells.shape)[cells] += local
        else:
            np.add.at(total, rows_of(self.cells, cells).ravel(), local.ravel())

    def pick(self, local: Array) -> Array:
        """One value for each unknown, from any cell that has it."""
        values = np.empty((self.size + 1, *local.shape[2:]), local.dtype)
        values[self.cells] = local
        return values[:-1]

    def owners(self, unknowns: Array | None = None) -> tuple[Array, Array]:
        """For each of these unknowns, or of all, a cell that has it and its node there."""
        is_wanted, owner = np.full(self.size + 1, unknowns is None), np.empty(self.size + 1, np.int64)
        if unknowns is not None:
            is_wanted[unknowns] = True
        places = np.flatnonzero(is_wanted[self.cells])
        owner[self.cells.ravel()[places]] = places
        return np.divmod(owner[:-1] if unknowns is None else owner[unknowns], self.cells.shape[1])

    @cached_property
    def incidence(self) -> Matrix:
        return incidence_of(self.cells, self.size + 1)

    def on(self, cells: CellIndex) -> DofMap:
        return DofMap(self.cells[cells], self.size, constrained=self.constrained)

    def without(self, removed: Array) -> DofMap:
        size = self.size - int(removed.sum())
        number = np.where(removed, size, np.cumsum(~removed) - 1).astype(self.cells.dtype)
        source = None if self.constrained else (self, np.flatnonzero(~removed))
        return DofMap(number[self.cells], size, constrained=True, source=source)


def number_dofs(mesh: Mesh, element: Element, continuous: bool) -> DofMap:
    """Discontinuous: cell by cell. Degree 1: as the points. Higher: left to right in 1D, else vertices first."""
    count = len(element.nodes)
    index_type = np.int32 if mesh.num_cells * count < 2**31 else np.int64
    if not continuous:
        cells = np.arange(mesh.num_cells * count, dtype=index_type).reshape(-1, count)
        return DofMap(cells, cells.size, shared=False)
    assert isinstance(element, Lagrange)
    if element.degree == 1 or mesh.dim == 0:
        return vertex_dofs(mesh)
    cells = np.empty((mesh.num_cells, count), index_type)
    if mesh.dim == 1 == mesh.points.shape[1]:
        ordered = mesh.sorted_cells[mesh.cells_in_order]
        first = np.append(0, np.cumsum(element.degree + (ordered[:-1, 1] != ordered[1:, 0])))
        cells[mesh.cells_in_order] = first[:, None] + np.arange(count)
        return DofMap(cells, int(first[-1]) + count)
    if mesh.dim == 1:
        cells[:, [0, -1]] = mesh.sorted_cells
        cells[:, 1:-1] = len(mesh.points) + np.arange(cells[:, 1:-1].size).reshape(mesh.num_cells, -1)
        return DofMap(cells, int(cells.max()) + 1)
    size = 0
    for entity_dim, nodes in enumerate(element.entity_nodes):
        if per_entity := len(nodes[0]):
            if entity_dim == mesh.dim:
                numbers, total = np.arange(mesh.num_cells), mesh.num_cells
            else:
                entities = mesh.sorted_cells[:, local_entities(mesh.dim, entity_dim)]
                numbers, total = number_rows(entities.reshape(-1, entity_dim + 1))
            cells[:, nodes] = size + per_entity * numbers.reshape(mesh.num_cells, -1, 1) + np.arange(per_entity)
            size += per_entity * total
    return DofMap(cells, size)


def vertex_dofs(mesh: Mesh) -> DofMap:
    """Those of degree 1. The mesh keeps them, so that its spaces and its coarse levels share their pattern."""
    if "vertex dofs" not in mesh._derived:
        mesh._derived["vertex dofs"] = DofMap(mesh._corners_32, len(mesh.points))
    return mesh._derived["vertex dofs"]


def assemble(local: Array, test: DofMap, trial: DofMap) -> Matrix:
    """The sparse sum of local matrices of shape (cells, test nodes, trial nodes)."""
    incidence, width = test.incidence, trial.cells.shape[1]
    places, starts = incidence.indices[: incidence.indptr[-2]], incidence.indptr[:-1]
    # The local rows are first brought next to each other, which is quick however the cells are numbered.
    entries = local.reshape(-1, width).take(places, axis=0).reshape(-1)
    columns = trial.cells.take(places // test.cells.shape[1], axis=0).reshape(-1)
    starts = width * (starts if len(entries) < 2**31 else starts.astype(np.int64))
    if not trial.shared and not trial.constrained:  # no column comes twice, and each row is in order
        return sp.csr_array((entries, columns, starts), shape=(test.size, trial.size))
    repeated = sp.csr_array((entries, columns, starts), shape=(test.size, trial.size + 1))
    matrix = sp.eye_array(test.size, format="csr") @ repeated  # which adds up repeats with no sorting
    matrix.resize(test.size, trial.size)
    matrix.sort_indices()
    return matrix


def chunks(count: int, points_each: int) -> Iterator[slice]:
    step = max(1, CHUNK_POINTS // points_each)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
