"""Integral operators (Au)(t) = ∫ kernel(t, s) u(s) ds."""

from __future__ import annotations

import contextlib
from typing import Any

from hilbertvi.discretizations.forms.transcript import transcript_of
from hilbertvi.discretizations.function_spaces.l2 import Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, require_mesh_space
from hilbertvi.discretizations.kernels.far_field import IncompressibleError
from hilbertvi.discretizations.kernels.hierarchical import HierarchicalForm, incompressible, is_line, line_kernel
from hilbertvi.discretizations.kernels.line_kernel import LineKernel, checked_kernel
from hilbertvi.discretizations.meshes.limits import available_bytes
from hilbertvi.discretizations.operators.dense_kernel import dense_form
from hilbertvi.discretizations.operators.low_rank_kernel import compress
from hilbertvi.spaces.kernels.linear.realization import Realization
from hilbertvi.spaces.operators.low_rank import LowRankForm
from hilbertvi.spaces.operators.matrix import ArrayOperator, wrap_matrix
from hilbertvi.spaces.validation import Array, Matrix, require_positive

LARGEST_DENSE_BYTES = 2**31 + 2**24  # 16384 cells, and a node to spare


class IntegralOperator(ArrayOperator):
    """``∫ kernel(t, s)·|t − s|^(−singularity)·u(s) ds``, as a Galerkin form.

    On a `Quadrature` space it is the Nyström sum or, if the kernel is singular, the exact integral at the points.

    A smooth kernel is compressed to low rank. In 1D, one that is smooth away from the diagonal is compressed
    hierarchically. Both are checked, but a feature narrower than about 1/500 of the domain in both t and s can go
    unseen. Any other kernel gives a dense matrix, if that fits.

    Parameters
    ----------
    kernel
        A number, or a callable of two arrays of points, each of shape (dim, n). In 1D it may have a kink, a jump
        or an integrable singularity at t = s.
    singularity
        From 0 to below 1, in 1D. A power that the kernel itself has is found, but is more surely given here.
    tol
        The accuracy of the compression, relative to the kernel's size.

    Attributes
    ----------
    rank
        The rank after compression, or None if the kernel has no low rank.
    """

    is_form = True

    def __init__(self, space: MeshSpace, kernel: Any, *, singularity: float = 0, tol: float = 1e-12) -> None:
        require_mesh_space("IntegralOperator", space)
        kernel, singularity = checked_kernel(kernel, singularity)
        require_positive("tol", tol)
        if (transcript := transcript_of(space.mesh)) and transcript.degree:
            tol = min(tol, 1e-12)
        self.domain = self.codomain = space
        self.rank: int | None = None
        on_line = line_kernel(space, kernel, singularity, causal=False) if is_line(space.mesh) else None
        if on_line is None and singularity:
            raise ValueError("a singularity is integrated only on a 1D mesh; give a kernel that is finite everywhere")
        self._inner = self._compressed(space, kernel, on_line, tol) or self._dense(space, kernel, on_line, tol)

    def _compressed(
        self, space: MeshSpace, kernel: Any, on_line: LineKernel | None, tol: float
    ) -> ArrayOperator | None:
        if on_line is None or on_line.is_smooth_across():
            persist = on_line is None and not _dense_fits(space)
            if (factors := compress(space, kernel, tol, available_bytes() // (32 * space.dim), persist)) is not None:
                self.rank = len(factors[0])
                return LowRankForm(space, *factors)
        if on_line is None:
            return None
        with contextlib.suppress(IncompressibleError):
            as_sum = isinstance(space, Quadrature) and on_line.is_finite_on_diagonal()
            return HierarchicalForm(space, space, on_line, tol, as_sum)
        return None

    def _dense(self, space: MeshSpace, kernel: Any, on_line: LineKernel | None, tol: float) -> ArrayOperator:
        if _dense_fits(space) and not (on_line and on_line.power):
            return wrap_matrix(space, space, dense_form(space, kernel), is_form=True)
        raise incompressible(space, tol)

    def multiply(self, a: Array) -> Array:
        return self._inner.multiply(a)

    def multiply_transposed(self, b: Array) -> Array:
        return self._inner.multiply_transposed(b)

    def form_matrix(self) -> Matrix | None:
        return self._inner.form_matrix()

    def sparse_pieces(self) -> Realization | None:
        return self._inner.sparse_pieces()


def _dense_fits(space: MeshSpace) -> bool:
    return 8 * space.dim**2 <= min(LARGEST_DENSE_BYTES, available_bytes() // 2)
