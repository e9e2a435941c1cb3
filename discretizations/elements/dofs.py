"""Numbers the unknowns, and sums the cells' contributions. Nothing here depends on the dimension."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.elements.reference import Element, Lagrange
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import CellIndex, local_entities, number_rows
from hilbertvi.spaces.validation import Array, Matrix

CHUNK_POINTS = 2**15  # temporaries of this length stay in cache


@dataclass(frozen=True)
class DofMap:
    """`cells[c, j]` is the unknown at node j of cell c. Nodes that are held at zero point to `size`."""

    cells: Array
    size: int
    shared: bool = True
    constrained: bool = False

    def gather(self, coefficients: Array, cells: CellIndex = slice(None)) -> Array:
        if not self.shared:
            return coefficients.reshape(self.cells.shape)[cells]
        index = self.cells[cells]
        values = coefficients.take(index, mode="clip")
        return values * (index < self.size) if self.constrained else values

    def add_up(self, local: Array, cells: CellIndex | None = None) -> Array:
        if cells is None and not self.shared:
            return local.reshape(-1)
        index = self.cells if cells is None else self.cells[cells]
        return np.bincount(index.ravel(), local.ravel(), self.size + 1)[:-1]

    def pick(self, local: Array) -> Array:
        """One value for each unknown, from any cell that has it."""
        values = np.empty((self.size + 1, *local.shape[2:]), local.dtype)
        values[self.cells] = local
        return values[:-1]

    def owners(self) -> tuple[Array, Array]:
        """For each unknown, a cell that has it and its node there."""
        return np.divmod(self.pick(np.arange(self.cells.size).reshape(self.cells.shape)), self.cells.shape[1])

    @cached_property
    def incidence(self) -> Matrix:
        """Row i lists the places in `cells` that hold unknown i."""
        places = np.arange(self.cells.size + 1, dtype=self.cells.dtype)
        entries = np.ones(self.cells.size, np.int8), self.cells.reshape(-1), places
        return sp.csc_array(entries, shape=(self.size + 1, self.cells.size)).tocsr()

    def on(self, cells: CellIndex) -> "DofMap":
        return DofMap(self.cells[cells], self.size, constrained=self.constrained)

    def without(self, removed: Array) -> "DofMap":
        size = self.size - int(removed.sum())
        number = np.where(removed, size, np.cumsum(~removed) - 1).astype(self.cells.dtype)
        return DofMap(number[self.cells], size, constrained=True)


def number_dofs(mesh: Mesh, element: Element, continuous: bool) -> DofMap:
    """Discontinuous: cell by cell. Degree 1: as the points. Higher: left to right in 1D, else vertices first."""
    count = len(element.nodes)
    index_type = np.int32 if mesh.num_cells * count < 2**31 else np.int64
    if not continuous:
        cells = np.arange(mesh.num_cells * count, dtype=index_type).reshape(-1, count)
        return DofMap(cells, cells.size, shared=False)
    assert isinstance(element, Lagrange)
    if element.degree == 1 or mesh.dim == 0:
        return DofMap(mesh.sorted_cells.astype(index_type), len(mesh.points))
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


def assemble(local: Array, test: DofMap, trial: DofMap) -> Matrix:
    """The sparse sum of local matrices of shape (cells, test nodes, trial nodes)."""
    incidence, width = test.incidence, trial.cells.shape[1]
    places, starts = incidence.indices[: incidence.indptr[-2]], incidence.indptr[:-1]
    # The local rows are first brought next to each other, which is quick however the cells are numbered.
    entries = local.reshape(-1, width).take(places, axis=0).reshape(-1)
    columns = trial.cells.take(places // test.cells.shape[1], axis=0).reshape(-1)
    starts = width * (starts if len(entries) < 2**31 else starts.astype(np.int64))
    repeated = sp.csr_array((entries, columns, starts), shape=(test.size, trial.size + 1))
    matrix = sp.eye_array(test.size, format="csr") @ repeated  # which adds up repeats with no sorting
    matrix.resize(test.size, trial.size)
    matrix.sort_indices()
    return matrix


def chunks(count: int, points_each: int) -> Iterator[slice]:
    step = max(1, CHUNK_POINTS // points_each)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
