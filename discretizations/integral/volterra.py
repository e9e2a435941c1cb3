"""The integration operator (Ku)(t) = ∫₀ᵗ u, perhaps with a kernel."""

from __future__ import annotations

import functools

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.assembly.definitions import Kernel, defined_by
from hilbertvi.discretizations.elements.dofs import DofMap, assemble
from hilbertvi.discretizations.elements.reference import Element, quadrature_rule, reference_weights
from hilbertvi.discretizations.expressions.calling import UserFunction
from hilbertvi.discretizations.function_spaces.l2 import L2, Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace
from hilbertvi.discretizations.integral.far_field import IncompressibleError
from hilbertvi.discretizations.integral.hierarchical import HierarchicalForm, incompressible, warned
from hilbertvi.discretizations.integral.kernel_function import read_kernel, require_singularity
from hilbertvi.discretizations.integral.partial_sums import PartialSums
from hilbertvi.discretizations.integral.separation import image_of_unknown, separated
from hilbertvi.discretizations.integral.state_bounds import state_bounds
from hilbertvi.discretizations.integral.weighted import WeightedForm
from hilbertvi.spaces.linalg.realization import Realization
from hilbertvi.spaces.operators.linear import Imposed
from hilbertvi.spaces.operators.matrix import ArrayOperator
from hilbertvi.spaces.sets.abilities import bounds_of
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, Matrix

TOLERANCE = 1e-12  # of the compression, as by default in IntegralOperator


class Volterra(ArrayOperator):
    """∫ kernel(t, s)·(t − s)^(−singularity)·u(s) ds, from the left end of a 1D mesh to t. It costs O(n).

    With no kernel and no singularity it is exact. Otherwise it is compressed as an `IntegralOperator` is. The adjoint
    is exact in both cases. On a weighted mesh, ds carries the density.

    With neither, and from a `Quadrature` space into itself, a `Preimage` imposes the bounds of a `Box` on the partial
    sums of the rule, which give the integral between the points.

    Parameters
    ----------
    codomain
        By default the space that holds Ku exactly, ``L2(mesh, degree + 1, continuous=True)``; a
        `Quadrature` space maps into itself. Any other space on the mesh gives the Galerkin
        compression, so with ``codomain=space`` the operator ``K - K.adjoint`` exists. With a kernel or a singularity
        the default is the space itself.
    kernel
        A number, or a callable of t and s. It is called only where s < t.
    singularity
        From 0 to below 1.
    """

    domain: MeshSpace
    codomain: MeshSpace
    _weighted: ArrayOperator | None = None

    def __init__(
        self,
        space: MeshSpace,
        codomain: MeshSpace | None = None,
        *,
        kernel: float | UserFunction | None = None,
        singularity: float = 0,
    ) -> None:
        if not isinstance(space, MeshSpace) or space.mesh.points.shape[1] != 1 or not space.mesh.dim:
            raise TypeError(f"Volterra needs a space on a 1D mesh, such as L2(interval_mesh(64)), not {space!r}")
        definition = Kernel(
            read_kernel(1 if kernel is None else kernel, space.mesh), require_singularity(singularity), True
        )
        is_plain = kernel is None and not singularity
        if codomain is None:
            codomain = (
                space
                if isinstance(space, Quadrature) or not is_plain
                else L2(space.mesh, space.degree + 1, continuous=True)
            )
        if not isinstance(codomain, MeshSpace) or codomain.mesh != space.mesh:
            raise ValueError(f"the codomain must be a space on the same mesh, not {codomain!r}")
        self.domain, self.codomain = space, codomain
        self.definition = defined_by(image_of_unknown(*separated(definition, 1)), space, codomain)
        if space.mesh.is_weighted:
            plain = functools.partial(Volterra, kernel=kernel, singularity=singularity)
            self._weighted, self.is_form = WeightedForm(space, codomain, plain), True
            return
        if is_plain:
            self._assemble_sums(space, codomain)
            return
        try:
            self._weighted, self.is_form = warned(HierarchicalForm(space, codomain, definition, TOLERANCE)), True
        except IncompressibleError:
            raise incompressible(space, TOLERANCE) from None

    @property
    def is_plain(self) -> bool:
        """Whether the operator integrates u alone, with no kernel, singularity or density."""
        return self._weighted is None

    def _assemble_sums(self, space: MeshSpace, codomain: MeshSpace) -> None:
        holds_image = isinstance(codomain, L2) and not codomain.lumped and codomain.degree > space.degree
        self.is_form = not (holds_image or isinstance(codomain, Quadrature))

        # Ku = local part + spread·(Ku at the cell boundaries), and those values are a cumulative sum.
        mesh, lengths = space.mesh, space.mesh._measures[:, None, None]
        rank = np.empty(mesh.num_cells, space.dof_map.cells.dtype)
        rank[mesh.cells_in_order] = np.arange(mesh.num_cells)
        ends = DofMap(np.column_stack([rank, rank + 1]), mesh.num_cells + 1)
        right_ends = DofMap(ends.cells[:, 1:], ends.size)
        self._totals = assemble(lengths * reference_weights(space.reference_element), right_ends, space.dof_map)
        local, spread = self._galerkin_parts(lengths) if self.is_form else self._nodal_parts(lengths)
        self._local = assemble(local, codomain.dof_map, space.dof_map)
        self._spread = assemble(spread, codomain.dof_map, ends)

    def _galerkin_parts(self, lengths: Array) -> tuple[Array, Array]:
        test = self.codomain.reference_element
        points, weights = quadrature_rule(1, test.degree + self.domain.degree + 1)
        block = test.tabulate(points).T @ (weights[:, None] * _antiderivatives(self.domain.reference_element, points))
        return lengths**2 * block, lengths * np.outer(reference_weights(test), [1, 0])

    def _nodal_parts(self, lengths: Array) -> tuple[Array, Array]:
        nodes, dofs = self.codomain.reference_element.nodes, self.codomain.dof_map
        fraction = 1 / dofs.gather(dofs.add_up(np.ones(dofs.cells.shape)))[:, :, None]
        at_right_end = nodes == 1
        block = _antiderivatives(self.domain.reference_element, nodes) * ~at_right_end
        return fraction * lengths * block, fraction * np.hstack([~at_right_end, at_right_end])

    def multiply(self, a: Array) -> Array:
        if self._weighted is not None:
            return self._weighted.multiply(a)
        sums = self._totals @ a
        result = self._spread @ sums.cumsum(out=sums)
        if self._local.nnz:
            result += self._local @ a
        return result

    @functools.cached_property
    def _transposed(self) -> tuple[Matrix, Matrix, Matrix]:
        """They share their entries with the originals, but on a small mesh cost more to make than to apply."""
        return self._spread.T, self._totals.T, self._local.T

    def multiply_transposed(self, b: Array) -> Array:
        if self._weighted is not None:
            return self._weighted.multiply_transposed(b)
        spread, totals, local = self._transposed
        sums = spread @ b
        sums[::-1].cumsum(out=sums[::-1])
        result = totals @ sums
        if local.nnz:
            result += local @ b
        return result

    def sparse_pieces(self) -> Realization | None:
        if self._weighted is not None:
            return self._weighted.sparse_pieces()
        n = self._totals.shape[0]
        return Realization(self._local, self._spread, sp.eye_array(n) - sp.eye_array(n, k=-1), self._totals)

    def discretized_constraint(self, target: ConvexSet, shift: Vector | None) -> Imposed | None:
        if not (self.is_plain and isinstance(self.domain, Quadrature) and self.codomain == self.domain):
            return None
        if not isinstance(target, Box) or bounds_of(target) is None:
            return None
        sums = PartialSums(self.domain)
        return Imposed(sums, sums.box_for(target, shift), sums.density)

    def exact_preimage(self, target: ConvexSet) -> ConvexSet | None:
        domain, codomain = self.domain, self.codomain
        # Then K is one-to-one onto the functions of the codomain that vanish at the left end.
        invertible = not self.is_form and codomain.continuous and codomain.dim == domain.dim + 1
        if invertible and not domain.continuous and codomain.degree == domain.degree + 1 and isinstance(target, Box):
            return state_bounds(self, target)
        return None


def _antiderivatives(element: Element, ends: Array) -> Array:
    """∫ of each basis function from 0 to each of `ends`."""
    points, weights = quadrature_rule(1, element.degree)
    return ends * (weights @ element.tabulate(ends[:, None] * points))
