"""The full matrix of a kernel that does not compress."""

from __future__ import annotations

import warnings

import numpy as np

from hilbertvi.discretizations.elements.dofs import DofMap, assemble, chunks
from hilbertvi.discretizations.elements.reference import quadrature_rule
from hilbertvi.discretizations.forms.calling import call_on_points
from hilbertvi.discretizations.forms.functions import Sites
from hilbertvi.discretizations.forms.transcript import transcript_of
from hilbertvi.discretizations.function_spaces.l2 import Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace
from hilbertvi.discretizations.operators.low_rank_kernel import Kernel, kernel_table
from hilbertvi.spaces.validation import Array

EVALUATION_BUDGET = 3e8


def dense_form(space: MeshSpace, kernel: Kernel) -> Array:
    if isinstance(space, Quadrature):
        weights = space.metric.apply(np.ones(space.dim))
        form = kernel_table(kernel, space.nodes, space.nodes)
        form *= weights
        form *= weights[:, None]
        return _finite(form)
    count, rule = space.mesh.num_cells, _accurate_rule(space, kernel)
    form = np.zeros((space.dim + 1, space.dim))
    for part in chunks(count, len(rule.weights) * rule.points.shape[1] // 16 + 1):
        rows = rule.rows(np.arange(count)[part])
        for node in range(rows.shape[1]):
            np.add.at(form, space.dof_map.cells[part, node], rows[:, node])
    return form[:-1]


def _accurate_rule(space: MeshSpace, kernel: Kernel) -> _ProductRule:
    """Raises the degree until a sample of rows settles, or until the cost forbids it."""
    count = space.mesh.num_cells
    cells = np.unique(np.append(np.linspace(0, count - 1, 12).astype(int), space.mesh._measures.argmax()))
    rule = _ProductRule(space, kernel, 2 * space.degree + 2)
    rows = rule.rows(cells)
    while True:
        finer = _ProductRule(space, kernel, rule.degree + max(2, rule.degree // 2))
        finer_rows = finer.rows(cells)
        error = np.abs(finer_rows - rows).sum() / (np.abs(finer_rows).sum() or 1.0)
        if error <= 1e-11 or finer.points.shape[1] ** 2 > EVALUATION_BUDGET or finer.degree > 40:
            break
        rule, rows = finer, finer_rows
    if transcript := transcript_of(space.mesh):
        transcript.operator_accuracy = max(transcript.operator_accuracy, 10 * error)
        if not np.isfinite(kernel_table(kernel, space.nodes[:, :1], space.nodes[:, :1])).all():
            space.note_obstacle("the kernel is singular")
    if error > 1e-5:
        warnings.warn(
            f"the integral operator has a relative quadrature error of about {error:.0e}: the kernel is "
            "too rough for this mesh. Refine the mesh, or put nodes on the kernel's jumps.",
            stacklevel=4,
        )
    return rule


class _ProductRule:
    """One rule in t and in s. In 1D, a cell with itself or a neighbour gets a rule graded towards t = s."""

    def __init__(self, space: MeshSpace, kernel: Kernel, degree: int) -> None:
        self.space, self.kernel, self.degree, mesh = space, kernel, degree, space.mesh
        self.reference, self.weights = quadrature_rule(mesh.dim, degree)
        self.points = Sites(mesh, slice(None), self.reference).points
        self.basis = self.weights[:, None] * space.reference_element.tabulate(self.reference)
        index = np.arange(self.points.shape[1], dtype=space.dof_map.cells.dtype).reshape(mesh.num_cells, -1)
        self.to_dofs = assemble(mesh._measures[:, None, None] * self.basis, DofMap(index, index.size), space.dof_map)
        self.rank = np.argsort(mesh.cells_in_order) if mesh.dim == 1 else None

    def rows(self, cells: Array) -> Array:
        """Shape (cells, nodes, dim of the space)."""
        mesh, q, dofs = self.space.mesh, len(self.weights), self.space.dof_map
        table = kernel_table(self.kernel, Sites(mesh, cells, self.reference).points, self.points)
        table = table.reshape(len(cells), q, mesh.num_cells, q)
        result = np.zeros((len(cells), self.basis.shape[1], dofs.size + 1))
        for offset in () if self.rank is None else (-1, 0, 1):
            position = self.rank[cells] + offset  # type: ignore[index]
            which = np.flatnonzero((position >= 0) & (position < mesh.num_cells))
            near = mesh.cells_in_order[position[which]]
            table[which, :, near] = 0
            if len(which):
                result[which[:, None], :, dofs.cells[near]] += self._near(cells[which], near, offset)
        tested = (self.basis.T @ table.reshape(len(cells), q, -1)).reshape(-1, self.points.shape[1])
        result[..., :-1] += (tested @ self.to_dofs).reshape(len(cells), -1, dofs.size)
        return _finite(result[..., :-1] * mesh._measures[cells, None, None])

    def _near(self, cells: Array, others: Array, offset: int) -> Array:
        """Shape (cells, trial nodes, test nodes), for each unit of measure in t."""
        nodes, weights = quadrature_rule(1, 30 + 4 * self.space.degree + self.degree // 2)
        a, b = (grid.ravel() for grid in np.meshgrid(nodes, nodes, indexing="ij"))
        w = np.outer(weights, weights).ravel()
        if offset == 0:  # two triangles, each with |t − s| = a⁴
            low = b * (1 - a**4)
            t = np.append(low + a**4, low)
            s = np.append(low, low + a**4)
            w = np.tile(w * 4 * a**3 * (1 - a**4), 2)
        else:
            t, s, w = (1 - a**3, b**3, 9 * w * (a * b) ** 2) if offset > 0 else (a**3, 1 - b**3, 9 * w * (a * b) ** 2)
        mesh, element = self.space.mesh, self.space.reference_element
        with np.errstate(all="ignore"):
            pairs = Sites(mesh, cells, t[:, None]).points, Sites(mesh, others, s[:, None]).points
            values = call_on_points(self.kernel, *pairs).reshape(len(cells), -1)
        products = np.einsum("q,qj,qi->qji", w, element.tabulate(s[:, None]), element.tabulate(t[:, None]))
        return np.tensordot(values * mesh._measures[others, None], products, 1)


def _finite(values: Array) -> Array:
    if not np.isfinite(values.sum()):
        raise ValueError(
            "the kernel is NaN or infinite at a quadrature point. A singularity at t = s is integrated "
            "only by finite elements in 1D; otherwise give a kernel that is finite everywhere."
        )
    return values
