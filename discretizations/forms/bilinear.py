"""The matrices of bilinear forms."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hilbertvi.discretizations.elements.dofs import assemble, chunks
from hilbertvi.discretizations.elements.reference import quadrature_rule
from hilbertvi.discretizations.forms.discrete import ElementSpace
from hilbertvi.discretizations.forms.fields import evaluate_field, is_constant
from hilbertvi.discretizations.forms.functions import Sites, is_number, vectors_in
from hilbertvi.spaces.validation import Array, Matrix


def is_zero(coefficient: Any) -> bool:
    return coefficient is None or (is_constant(coefficient) and not np.any(coefficient))


def elliptic_form(space: ElementSpace, diffusion: Any, advection: Any, reaction: Any) -> Matrix:
    """∫ diffusion ∇u·∇v + (advection·∇u)v + reaction uv. Constant coefficients reuse the space's own matrices."""
    numbers = [is_number(f) and 0 <= f < np.inf for f in (diffusion, reaction)]
    if not (all(numbers) and is_zero(advection) and diffusion):
        return assembled_form(space, diffusion, advection, reaction)
    matrix = space._laplacian if diffusion == 1 else diffusion * space._laplacian
    return matrix + reaction * space.mass_gram.matrix if reaction else matrix


def assembled_form(space: ElementSpace, diffusion: Any, advection: Any, reaction: Any) -> Matrix:
    mesh, count = space.mesh, len(space.reference_element.nodes)
    given = {"diffusion": diffusion, "advection": advection, "reaction": reaction}
    terms = [_Term(space, name, f) for name, f in given.items() if not is_zero(f)]
    local = np.zeros((mesh.num_cells, count * count))
    for part in chunks(mesh.num_cells, max((len(term.points) for term in terms), default=1) * 2):
        # Entry [i, j] is ∂ξⱼ/∂xᵢ, with the cells last so that small products run along them.
        inverse = inverse_maps(mesh, part) if any(term.rank for term in terms) else None
        for term in terms:
            local[part] += term.local_matrices(part, inverse)
    matrix = assemble(local.reshape(-1, count, count), space.dof_map, space.dof_map)
    matrix.eliminate_zeros()
    return matrix


def inverse_maps(mesh: Any, part: Any) -> Array:
    """As `reference_gradients`, but with the cells along the last axis, where assembly wants them."""
    edges = mesh._frames(part)[1].T  # [i, j] is ∂xᵢ/∂ξⱼ
    if mesh.dim == 1:
        return 1 / edges
    if mesh.dim == 2:
        cofactors = edges[::-1, ::-1] * np.array([[1.0, -1], [-1, 1]])[:, :, None]
    else:
        minor = lambda i, j: edges[i - 2, j - 2] * edges[i - 1, j - 1] - edges[i - 2, j - 1] * edges[i - 1, j - 2]
        cofactors = np.array([[minor(i, j) for j in range(3)] for i in range(3)])
    return cofactors / (cofactors[0] * edges[0]).sum(axis=0)


class _Term:
    """Each local matrix is a combination of reference ones, with weights from the geometry and the coefficient."""

    def __init__(self, space: ElementSpace, name: str, f: Any) -> None:
        self._mesh, self._name, self._f, element = space.mesh, name, f, space.reference_element
        self.rank, constant = ("reaction", "advection", "diffusion").index(name), is_constant(f)
        degree = 2 * element.degree - self.rank + (0 if constant else 3)
        if vectors := list(vectors_in(f)):  # the rule of `load`, whose derivative this then is
            degree = space.integration.nonlinear_degree(max(v.space.degree for v in vectors))
        self.points, weights = quadrature_rule(space.mesh.dim, degree)
        values = element.tabulate(self.points)[None]
        test, trial = (element.gradients(self.points) if self.rank > k else values for k in (1, 0))
        table = np.einsum("q,aqi,bqj->abqij", weights, test, trial)
        if constant:
            self.points, table = self.points[:1], table.sum(axis=2)
        table[np.abs(table) < 1e-14 * np.abs(table).max()] = 0
        self._table = table.reshape(-1, values.shape[-1] ** 2)

    def local_matrices(self, part: slice, inverse: Any) -> Array:
        sites = Sites(self._mesh, part, self.points)
        if is_number(self._f) and self.rank != 1 and np.isfinite(self._f):
            values = np.full((1, 1), float(self._f))
        else:
            values = evaluate_field(self._name, self._f, sites, self.rank)
        values = np.swapaxes(values, -1, -2) * self._mesh._measures[part]
        if self.rank == 2 and ((values.ndim == 2 and values.min() < 0) or any(_diagonal(values))):
            raise ValueError("the diffusion is negative somewhere, so the operator is not elliptic; check its sign")
        if self.rank == 1:
            values = np.einsum("ibc,iqc->bqc", inverse, values)
        elif self.rank == 2 and values.ndim == 2:
            values = np.einsum("iac,ibc->abc", inverse, inverse)[:, :, None] * values
        elif self.rank == 2:
            values = np.einsum("iac,ibqc->abqc", inverse, np.einsum("ijqc,jbc->ibqc", values, inverse))
        return values.reshape(len(self._table), -1).T @ self._table


def _diagonal(values: Array) -> Iterator[bool]:
    """Whether each diagonal entry of a matrix field is negative somewhere."""
    return (values[i, i].min() < 0 for i in range(len(values) if values.ndim == 4 else 0))
