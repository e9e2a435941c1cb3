"""Integral operators (Au)(t) = ∫ kernel(t, s) u(s) ds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from hilbertvi.discretizations.forms.transcript import transcript_of
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, require_mesh_space
from hilbertvi.discretizations.meshes.limits import available_bytes
from hilbertvi.discretizations.operators.dense_kernel import dense_form
from hilbertvi.discretizations.operators.low_rank_kernel import compress
from hilbertvi.spaces.kernels.linear.realization import Realization
from hilbertvi.spaces.operators.low_rank import LowRankForm
from hilbertvi.spaces.operators.matrix import ArrayOperator, wrap_matrix
from hilbertvi.spaces.validation import Array, Matrix, require_callable, require_positive

LARGEST_DENSE_BYTES = 2**31 + 2**24  # 16384 cells, and a node to spare


class IntegralOperator(ArrayOperator):
    """The Galerkin form ∫∫ kernel(t, s) u(s) v(t), or the Nyström sum on a `Quadrature` space.

    A smooth kernel is compressed to low rank, and the n×n matrix is never formed. The compression
    is checked at points that played no part in it, but a feature narrower than about 1/500 of the
    domain in both t and s can go unseen. Any other kernel gives a dense matrix, if that fits.

    Parameters
    ----------
    kernel
        A callable of two arrays of points, each of shape (dim, n). In 1D it may have a kink, a jump
        or an integrable singularity at t = s.
    tol
        The accuracy of the compression, relative to the kernel's largest value.

    Attributes
    ----------
    rank
        The rank after compression, or None if the matrix is dense.
    """

    is_form = True

    def __init__(self, space: MeshSpace, kernel: Callable[[Any, Any], Any], *, tol: float = 1e-12) -> None:
        require_mesh_space("IntegralOperator", space)
        require_callable("kernel", kernel)
        self.domain = self.codomain = space
        dense_bytes, room = 8 * space.dim**2, available_bytes() // 2
        dense_fits = dense_bytes <= min(LARGEST_DENSE_BYTES, room)
        require_positive("tol", tol)
        if (transcript := transcript_of(space.mesh)) and transcript.degree:
            tol = min(tol, 1e-12)
        factors = compress(space, kernel, tol, room // (16 * space.dim), not dense_fits)
        self.rank = None if factors is None else len(factors[0])
        self._inner: ArrayOperator
        if factors is not None:
            self._inner = LowRankForm(space, *factors)
        elif dense_fits:
            self._inner = wrap_matrix(space, space, dense_form(space, kernel), is_form=True)
        else:
            raise ValueError(
                f"the kernel does not compress to low rank at tol={tol:g}, and its dense matrix for {space.dim:,} "
                f"unknowns would need {dense_bytes / 2**30:,.1f} GiB of memory. Use a coarser mesh or a larger "
                "tol, or build the operator from structured ones: min(t, s) on (0, 1) is K @ K.adjoint "
                "with K = Volterra(space, codomain=space)."
            )

    def multiply(self, a: Array) -> Array:
        return self._inner.multiply(a)

    def multiply_transposed(self, b: Array) -> Array:
        return self._inner.multiply_transposed(b)

    def form_matrix(self) -> Matrix | None:
        return self._inner.form_matrix()

    def sparse_pieces(self) -> Realization | None:
        return self._inner.sparse_pieces()
