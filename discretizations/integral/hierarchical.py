"""The form of a kernel on a line, as a sparse near field and a compressed far field."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.assembly.definitions import Kernel
from hilbertvi.discretizations.function_spaces.l2 import Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace
from hilbertvi.discretizations.integral.far_field import MAX_BYTES, FarField, IncompressibleError
from hilbertvi.discretizations.integral.line_cells import LineCells
from hilbertvi.discretizations.integral.line_kernel import LineKernel
from hilbertvi.discretizations.integral.near_field import NearField
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.linalg.realization import Realization
from hilbertvi.spaces.operators.matrix import ArrayOperator
from hilbertvi.spaces.validation import Array, Matrix

LEAF_UNKNOWNS = 8  # in the smallest cluster, which has two cells at least
CHECK_MARGIN = 100  # the checks measure terms that are well above the error
WORTH_A_WARNING = 1e-6  # a relative error of the operator that the user is told of
MAX_FACTORIZED = 2**23  # entries of the far field that may join a sparse factorisation
SMALL = 300  # unknowns, for which the plain matrix is the sparser form

A = TypeVar("A", bound=ArrayOperator)


class HierarchicalForm(ArrayOperator):
    """∫∫ kernel(t, s) u(s) v(t). A `Quadrature` codomain takes the inner integral at its points instead.

    `error` is that of its matrix, as an operator in L². Raises IncompressibleError.
    """

    is_form = True
    domain: MeshSpace

    def __init__(self, domain: MeshSpace, codomain: MeshSpace, definition: Kernel, tol: float) -> None:
        self.domain, self.codomain, kernel = domain, codomain, LineKernel(definition, domain.mesh)
        test, trial = LineCells(codomain, isinstance(codomain, Quadrature)), LineCells(domain, False)
        leaf = max(2, LEAF_UNKNOWNS // max(test.count, trial.count))
        accuracy = CHECK_MARGIN * max(tol, 1e-14)
        self._far = FarField(kernel, test, trial, leaf, accuracy)
        if len(self._far.near[0]) * leaf**2 * (48 + 20 * test.count * trial.count) > MAX_BYTES:
            raise IncompressibleError
        near = NearField(kernel, test, trial, accuracy)
        local = near.matrix(*_pairs_of_cells(*self._far.near, leaf, len(test.left), kernel.causal))
        self._tested, self._tried = test.from_unknowns, trial.from_unknowns
        self._near = (self._tested.T @ local @ self._tried).tocsr()
        relative = accuracy / 10 + 10 * (near.error + kernel.doubt_about_power())
        self.error = self._far.error + near.rough_error + relative * kernel.scale * kernel.length
        self.doubt = _doubt_about(kernel, near.error)

    @cached_property
    def _transposed(self) -> tuple[Matrix, Matrix, Matrix]:
        return self._near.T, self._tested.T, self._tried.T

    def multiply(self, a: Array) -> Array:
        _, tested, _ = self._transposed
        return self._near @ a + tested @ self._far.multiply(self._tried @ a)

    def multiply_transposed(self, b: Array) -> Array:
        near, _, tried = self._transposed
        return near @ b + tried @ self._far.multiply(self._tested @ b, transposed=True)

    def sparse_pieces(self) -> Realization | None:
        return self._pieces

    @cached_property
    def _pieces(self) -> Realization | None:
        if not self._far.entries:
            return Realization.of(self._near)
        if self._far.entries > MAX_FACTORIZED:
            return None
        E, A, B = self._far.sparse_pieces()
        pieces = Realization(self._near, sp.csr_array(self._tested.T @ E), A, sp.csr_array(B @ self._tried))
        return Realization.of(pieces.multiply(np.eye(self.domain.dim))) if self.domain.dim <= SMALL else pieces


def is_line(mesh: Mesh) -> bool:
    return mesh.dim == 1 == mesh.points.shape[1]


def incompressible(space: MeshSpace, tol: float) -> ValueError:
    return ValueError(
        f"the kernel does not compress at tol={tol:g}: it is rough, or oscillates fast, away from the diagonal. Its "
        f"dense matrix for {space.dim:,} unknowns would need {8 * space.dim**2 / 2**30:,.1f} GiB of memory. Use a "
        "coarser mesh, or build the operator from structured ones."
    )


def _pairs_of_cells(
    rows: Array, columns: Array, failed: Array, leaf: int, cells: int, causal: bool
) -> tuple[Array, Array, Array]:
    """The pairs of cells in the given pairs of leaves, sorted by row."""
    within = np.arange(leaf, dtype=np.int32)
    i, j = (leaf * own.astype(np.int32)[:, None, None] for own in (rows, columns))
    i, j, failed = (a.ravel() for a in np.broadcast_arrays(i + within[:, None], j + within, failed[:, None, None]))
    real = np.flatnonzero((np.maximum(i, j) < cells) & ((i >= j) | (not causal)))
    real = real[np.argsort(i[real], kind="stable")]
    return i[real], j[real], failed[real]


def warned(operator: A) -> A:
    """The operator, after a warning if its matrix is in doubt. Error bounds count that doubt instead."""
    if isinstance(operator, HierarchicalForm) and operator.doubt:
        warnings.warn(operator.doubt, stacklevel=3)
    return operator


def _doubt_about(kernel: LineKernel, quadrature_error: float) -> str:
    """A warning for the user, if the matrix may be inaccurate."""
    if (doubt := kernel.doubt_about_power()) > WORTH_A_WARNING:
        return (
            f"the kernel grows about like |t − s|^(−{kernel.power:.3g}) at the diagonal, but not as one power, so "
            f"its integrals may be wrong by a relative {doubt:.0e} on any mesh. Declare the power with "
            "singularity=, and give a sum of powers as a sum of operators."
        )
    if quadrature_error > WORTH_A_WARNING:
        return (
            f"the integral operator has a relative quadrature error of about {quadrature_error:.0e}: the kernel is "
            "too rough for this mesh. Refine the mesh, or put nodes on the kernel's jumps."
        )
    return ""
