"""Integral operators on a mesh with a density w, from those on the same mesh without it.

∫∫ k(t, s)·(wu)(s)·(wv)(t) is the plain form of wu and wv, and those are projected onto polynomials of a higher degree.
That is exact if w is a polynomial of low degree. Otherwise the error is the product of what the projection misses of
wv and of the image, so it falls faster than the error of the space.
"""

from __future__ import annotations

from collections.abc import Callable

import scipy.sparse as sp

from hilbertvi.discretizations.assembly.assembler import Assembler
from hilbertvi.discretizations.assembly.definitions import TEST
from hilbertvi.discretizations.assembly.terms import Integral
from hilbertvi.discretizations.elements.reference import Lagrange
from hilbertvi.discretizations.expressions.calculus import degree_in
from hilbertvi.discretizations.expressions.expression import leaf
from hilbertvi.discretizations.function_spaces.l2 import Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace
from hilbertvi.spaces.gram import Gram
from hilbertvi.spaces.linalg.realization import Realization
from hilbertvi.spaces.operators.matrix import ArrayOperator
from hilbertvi.spaces.validation import Array, Matrix

EXTRA_DEGREES = {0: 0, 1: 4, 2: 1, 3: 1}  # at most, by dimension. Above 1D the plain form is a dense matrix.


class WeightedForm(ArrayOperator):
    """`make(domain, codomain)` gives the operator between two spaces with no density."""

    is_form = True

    def __init__(
        self, domain: MeshSpace, codomain: MeshSpace, make: Callable[[MeshSpace, MeshSpace], ArrayOperator]
    ) -> None:
        self.domain, self.codomain = domain, codomain
        trial, self._right = _times_density(domain)
        test: MeshSpace
        if isinstance(codomain, Quadrature):  # which takes the image at its points
            test = Quadrature(codomain.mesh.unweighted, codomain.points, codomain.rule)
            self._left = codomain.metric.matrix @ test.metric.inverse_realization().D
        else:
            test, left = (trial, self._right) if codomain is domain else _times_density(codomain)
            self._left = sp.csr_array(left.T)
        self._plain = make(trial, test)
        if not self._plain.is_form:
            self._left = self._left @ test.metric.matrix

    def multiply(self, a: Array) -> Array:
        return self._left @ self._plain.multiply(self._right @ a)

    def multiply_transposed(self, b: Array) -> Array:
        return self._right.T @ self._plain.multiply_transposed(self._left.T @ b)

    def form_matrix(self) -> Matrix | None:
        form = self._plain.form_matrix() if self._plain.is_form else None
        return None if form is None else self._left @ form @ self._right

    def sparse_pieces(self) -> Realization | None:
        pieces = self._plain.sparse_pieces()
        return pieces and Realization.of(self._left) @ pieces @ Realization.of(self._right)


class _Polynomials(MeshSpace):
    """Discontinuous ones with the product of L², and no limit on their degree."""

    @property
    def metric(self) -> Gram:  # type: ignore[override]
        return self.mass_gram


def _times_density(space: MeshSpace) -> tuple[MeshSpace, Matrix]:
    """A space with no density, and the matrix that takes u to the projection of wu onto it."""
    mesh, density = space.mesh, space.mesh.density
    assert density is not None
    extra = EXTRA_DEGREES[mesh.dim]
    if density.expression.kinds <= {"coordinate"}:
        extra = int(min(extra, degree_in(density.expression, "coordinate")))
    element = Lagrange(mesh.dim, space.degree + extra)
    plain = _Polynomials(mesh.unweighted, element, False)
    pair = [MeshSpace(mesh, element, False), MeshSpace._with_dofs(mesh, space.reference_element, space.dof_map)]
    moments = Assembler(pair, [Integral(leaf("unknown", 1) * TEST, mesh)]).matrices((), [(range(1), range(1, 2))])[0]
    return plain, sp.csr_array(plain.mass_gram.inverse_realization().D @ moments)
