"""An undiscretised problem of diffusion with reaction and obstacles, and the geometry of its cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hilbertvi.discretizations.bounds.coefficients import Coefficient, ExpressionMatrix, matrices_below, scalar_of
from hilbertvi.discretizations.expressions.expression import Expression
from hilbertvi.discretizations.function_spaces.h1 import H1
from hilbertvi.discretizations.meshes.affine import diameters, inverse_jacobians
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array


@dataclass(frozen=True, eq=False)
class Diffusion:
    """Minimise ∫ ½ A∇u·∇u + ½ cu² − load·u, less the boundary loads, over lower ≤ u ≤ upper.

    `boundary_loads` and `fixed` pair parts of the boundary with functions.
    """

    space: H1
    A: ExpressionMatrix
    c: Expression
    load: Expression
    boundary_loads: Sequence[tuple[Boundary, Expression]]
    fixed: Sequence[tuple[Boundary, Expression]]
    lower: Expression
    upper: Expression
    _coefficients: dict[Expression, Coefficient] = field(default_factory=dict, init=False)

    def coefficient(self, f: Expression) -> Coefficient:
        """Of c, of the load, or of an entry of A, which meets the product of two gradients."""
        if f not in self._coefficients:
            degree, is_diffusion = self.space.degree, any(f is entry for row in self.A for entry in row)
            self._coefficients[f] = Coefficient(f, self.mesh, max(degree, 2 * (degree - 1) * is_diffusion))
        return self._coefficients[f]

    @cached_property
    def diffusion(self) -> Array:
        """For each cell a matrix that is below A throughout it, or a number for that multiple of the identity."""
        scalar = scalar_of(self.A)
        return matrices_below(self.A, self.mesh) if scalar is None else self.coefficient(scalar).least()

    @cached_property
    def reaction(self) -> Array:
        """For each cell, a number that is below c throughout it."""
        return self.coefficient(self.c).least()

    @cached_property
    def strongest(self) -> Array:
        """For each cell, a number that is above A throughout it."""
        if (scalar := scalar_of(self.A)) is not None:
            return self.coefficient(scalar).extremes[1]
        below = matrices_below([[-entry for entry in row] for row in self.A], self.mesh)
        return -(below if below.ndim == 1 else np.linalg.eigvalsh(below)[:, 0])

    @cached_property
    def largest_reaction(self) -> Array:
        return self.coefficient(self.c).extremes[1]

    @property
    def obstacles(self) -> dict[int, Expression]:
        """By their side, which is 1 for the lower and −1 for the upper."""
        return {side: f for side, f in ((1, self.lower), (-1, self.upper)) if f.number != -side * np.inf}

    @property
    def mesh(self) -> Mesh:
        return self.space.mesh

    @cached_property
    def weakest(self) -> Array:
        """For each cell, a number that is below A throughout it."""
        return self.diffusion if self.diffusion.ndim == 1 else np.linalg.eigvalsh(self.diffusion)[:, 0]

    @cached_property
    def diameters(self) -> Array:
        return diameters(self.mesh)

    @cached_property
    def inverse_jacobians(self) -> Array:
        return inverse_jacobians(self.mesh._frames()[1])

    @cached_property
    def facet_numbers(self) -> Array:
        return opposite_facets(self.mesh)

    @cached_property
    def facet_vertices(self) -> Array:
        vertices = np.empty((self.facet_numbers.max() + 1, self.mesh.dim), np.int32)
        for i, numbers in enumerate(self.facet_numbers.T):
            for j, column in enumerate(vertices.T):
                column[numbers] = self.mesh.sorted_cells[:, j + (j >= i)]
        return vertices

    @cached_property
    def fixed_facets(self) -> Array:
        return np.vstack([np.zeros((0, self.mesh.dim), np.int64), *(part.facet_points for part, _ in self.fixed)])

    @cached_property
    def is_fixed(self) -> Array:
        """For each facet, by its number."""
        return np.bincount(numbers_of(self.mesh, self.fixed_facets), minlength=len(self.facet_vertices)) > 0

    def by_cells(self, values: Array) -> Array:
        """From the unknowns to a row for each cell, with the cells last in memory. A node that is held gets zero."""
        return np.append(values, np.zeros(1, values.dtype)).take(self.space.dof_map.cells.T).T

    def sum_on_facets(self, values: Array) -> Array:
        """From shape (cells, facets of one, k) to the sums over both sides, in shape (facets, k)."""
        columns = values.reshape(-1, values.shape[-1]).T
        return np.column_stack([np.bincount(self.facet_numbers.ravel(), column) for column in columns])


def reference_metric(mesh: Mesh, inverses: Array, diffusion: Array) -> Array:
    """For each cell the matrix W with ∫ diffusion ∇u·∇v = the mean of ∇u·W∇v over the reference cell."""
    flux = diffusion[:, None, None] * inverses if diffusion.ndim == 1 else diffusion @ inverses
    metric = np.einsum("cia,cib->cab", inverses, flux)
    metric *= mesh._measures[:, None, None]
    return metric


def opposite_facets(mesh: Mesh) -> Array:
    """For each cell, the number of the facet across from each vertex."""
    return mesh._facet_numbers if mesh.dim > 1 else mesh._facet_numbers[:, ::-1]


def numbers_of(mesh: Mesh, facets: Array) -> Array:
    if not len(facets):
        return np.zeros(0, np.int64)
    owners = mesh._owners_of(facets)
    on_facet = (mesh.sorted_cells[owners][:, :, None] == facets[:, None, :]).any(axis=2)
    return opposite_facets(mesh)[owners, on_facet.argmin(axis=1)]
