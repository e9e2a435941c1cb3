"""Integral operators (Au)(t) = ∫ kernel(t, s) u(s) ds."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import numpy as np

from hilbertvi.discretizations.assembly.definitions import Kernel, defined_by
from hilbertvi.discretizations.expressions.calling import UserFunction
from hilbertvi.discretizations.expressions.expression import ZERO
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, require_mesh_space
from hilbertvi.discretizations.integral.dense_kernel import dense_form
from hilbertvi.discretizations.integral.far_field import IncompressibleError
from hilbertvi.discretizations.integral.hierarchical import HierarchicalForm, incompressible, is_line, warned
from hilbertvi.discretizations.integral.kernel_function import read_kernel, require_singularity
from hilbertvi.discretizations.integral.low_rank_kernel import compress
from hilbertvi.discretizations.integral.separation import Products, image_of_unknown, separated
from hilbertvi.discretizations.integral.weighted import WeightedForm
from hilbertvi.discretizations.meshes.limits import available_bytes
from hilbertvi.spaces.linalg.realization import Realization
from hilbertvi.spaces.operators.low_rank import LowRankForm
from hilbertvi.spaces.operators.matrix import ArrayOperator, wrap_matrix
from hilbertvi.spaces.validation import Array, Matrix, require_positive

MAX_DENSE_BYTES = 2**31 + 2**24  # 16384 cells, and a node to spare


class IntegralOperator(ArrayOperator):
    """``∫ kernel(t, s)·|t − s|^(−singularity)·u(s) ds``, as a Galerkin form.

    On a `Quadrature` space it is the Nyström sum if the kernel is smooth and the rule resolves it, and otherwise the
    exact integral at the points. On a weighted mesh, ds carries the density.

    A smooth kernel is compressed to low rank, and a product a(t)·b(s) has rank one however rough it is. In 1D, a kernel
    that is smooth away from the diagonal and from narrow features is compressed hierarchically.
    Any other kernel gives a dense matrix, if that fits.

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

    def __init__(
        self, space: MeshSpace, kernel: float | UserFunction, *, singularity: float = 0, tol: float = 1e-12
    ) -> None:
        require_mesh_space("IntegralOperator", space)
        definition = Kernel(read_kernel(kernel, space.mesh), require_singularity(singularity))
        if singularity and not is_line(space.mesh):
            raise ValueError("a singularity is integrated only on a 1D mesh; give a kernel that is finite everywhere")
        self.domain = self.codomain = space
        tol, products = require_positive("tol", tol), Products()
        if (compressed := _compressed(space, definition, tol)) is None:
            products, definition = separated(definition, space.mesh.points.shape[1])
        self.definition = defined_by(image_of_unknown(products, definition), space)
        self._parts: list[ArrayOperator] = [_of_products(space, products)] if products else []
        if not compressed and definition.function is not ZERO and space.mesh.is_weighted:
            self._parts.append(_weighted(space, definition, tol))
        elif compressed or definition.function is not ZERO:
            found = compressed or galerkin_operator(space, definition, tol)
            self._parts.append(_dense(space, definition, tol) if found is None else warned(found[0]))
        ranks = [part.rank for part in self._parts if isinstance(part, LowRankForm)]
        self.rank: int | None = sum(ranks) if len(ranks) == len(self._parts) else None

    def multiply(self, a: Array) -> Array:
        return functools.reduce(np.add, (part.multiply(a) for part in self._parts))

    def multiply_transposed(self, b: Array) -> Array:
        return functools.reduce(np.add, (part.multiply_transposed(b) for part in self._parts))

    def form_matrix(self) -> Matrix | None:
        return functools.reduce(_sum_if_known, (part.form_matrix() for part in self._parts))

    def sparse_pieces(self) -> Realization | None:
        return functools.reduce(_sum_if_known, (part.sparse_pieces() for part in self._parts))


def _sum_if_known(a: Any, b: Any) -> Any:
    return None if a is None or b is None else a + b


def _of_products(space: MeshSpace, products: Products) -> LowRankForm:
    """A `Quadrature` space takes t at its points, but its functions are integrated against s as polynomials."""
    polynomials = MeshSpace._with_dofs(space.mesh, space.reference_element, space.dof_map)
    left, right = ([own.load_vector(pair[i]) for pair in products] for i, own in enumerate([space, polynomials]))
    return LowRankForm(space, np.array(left), np.array(right))


def _compressed(space: MeshSpace, kernel: Kernel, tol: float) -> tuple[ArrayOperator, float] | None:
    if kernel.singularity or kernel.causal:
        return None
    found = compress(space, kernel.function, tol, available_bytes() // (32 * space.dim))
    return found and (LowRankForm(space, found.left, found.right), found.error * space.mesh._running_measure[-1])


def galerkin_operator(space: MeshSpace, kernel: Kernel, tol: float) -> tuple[ArrayOperator, float] | None:
    """The kernel in a compressed form, if it has one, and how far that may be from the exact matrix in L²."""
    if (compressed := _compressed(space, kernel, tol)) is not None:
        return compressed
    if is_line(space.mesh):
        with contextlib.suppress(IncompressibleError):
            hierarchical = HierarchicalForm(space, space, kernel, tol)
            return hierarchical, hierarchical.error
    return None


def _weighted(space: MeshSpace, kernel: Kernel, tol: float) -> ArrayOperator:
    if is_line(space.mesh):
        with contextlib.suppress(IncompressibleError):
            return WeightedForm(space, space, lambda trial, test: warned(HierarchicalForm(trial, test, kernel, tol)))
    if space.has_own_rule:  # whose weights hold the density
        return _dense(space, kernel, tol)
    return WeightedForm(space, space, lambda plain, _: _dense(plain, kernel, tol))


def _dense(space: MeshSpace, kernel: Kernel, tol: float) -> ArrayOperator:
    if kernel.singularity or kernel.causal or 8 * space.dim**2 > min(MAX_DENSE_BYTES, available_bytes() // 2):
        raise incompressible(space, tol)
    return wrap_matrix(space, space, dense_form(space, kernel.function), is_form=True)
