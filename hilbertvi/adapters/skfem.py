"""Spaces from scikit-fem's bases, and meshes in both directions."""

from __future__ import annotations

from typing import Any

import numpy as np

from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import find_rows
from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.operators.matrix import MatrixOperator
from hilbertvi.spaces.optional import optional
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, describe, require_choice

skfem = optional("skfem", "pip install scikit-fem")

__all__ = ["BasisSpace", "from_skfem", "to_skfem"]


class BasisSpace(Euclidean):
    """The functions of a `skfem.Basis`.

    Bounds and starts may be arrays over all the basis's degrees of freedom, or callables of their locations.

    Parameters
    ----------
    product
        ``"l2"``, ``"h1"``, or a symmetric positive definite `BilinearForm`.
    dirichlet
        Degrees of freedom that are held at zero, as from ``basis.get_dofs(...)``.
    """

    def __init__(self, basis: Any, product: Any = "l2", dirichlet: Any = None) -> None:
        if not isinstance(basis, skfem.AbstractBasis):
            raise TypeError(f"expected a scikit-fem Basis, not {describe(basis)}")
        if isinstance(product, str):
            require_choice("product", product, ("l2", "h1"))
            product = skfem.BilinearForm(_h1 if product == "h1" else _l2)
        self.basis = basis
        self.free = np.arange(basis.N) if dirichlet is None else basis.complement_dofs(np.asarray(dirichlet))
        super().__init__(len(self.free), product.assemble(basis)[self.free][:, self.free])

    def operator(self, form: Any, domain: BasisSpace | None = None, **fields: Any) -> MatrixOperator:
        """From a `BilinearForm` or its matrix, with test functions in this space."""
        domain = domain or self
        matrix = form.assemble(domain.basis, self.basis, **fields) if hasattr(form, "assemble") else form
        return MatrixOperator(domain, self, form=matrix[self.free][:, domain.free])

    def load(self, form: Any, **fields: Any) -> Vector:
        """The Riesz representer of a `LinearForm`, or of an assembled vector such as one from a `FacetBasis`."""
        return self.riesz((form.assemble(self.basis, **fields) if hasattr(form, "assemble") else form)[self.free])

    def values(self, x: Vector) -> Array:
        """Over all the degrees of freedom, as scikit-fem takes them."""
        self.require_member("the vector", x)
        values = np.zeros(self.basis.N)
        values[self.free] = x.raw
        return values

    def nodal_values(self, name: str, value: Any) -> Array:
        if callable(value):
            value = value(self.basis.doflocs)
        return super().nodal_values(name, np.asarray(value)[self.free] if np.shape(value) == (self.basis.N,) else value)

    def nodal_measure(self) -> Array:
        diagonal = skfem.BilinearForm(_l2).assemble(self.basis).diagonal()
        components = getattr(self.basis.elem, "dim", 1) if isinstance(self.basis.elem, skfem.ElementVector) else 1
        return (diagonal * components * self.basis.dx.sum() / diagonal.sum())[self.free]

    def __repr__(self) -> str:
        return f"BasisSpace({type(self.basis.elem).__name__}, {self.dim} unknowns)"


def _total(product: Array) -> Array:
    return product.sum(axis=tuple(range(product.ndim - 2)))


def _l2(u: Any, v: Any, w: Any) -> Array:
    return _total(np.asarray(u * v))


def _h1(u: Any, v: Any, w: Any) -> Array:
    return _l2(u, v, w) + _total(u.grad * v.grad)


def from_skfem(mesh: Any) -> Mesh:
    """A mesh of straight simplices, with its named boundaries."""
    if type(mesh) not in (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1):
        raise TypeError(f"only straight simplices convert, not a {type(mesh).__name__}. Use BasisSpace on it as it is.")
    return Mesh(
        mesh.p.T, mesh.t.T, {name: mesh.facets[:, facets].T for name, facets in (mesh.boundaries or {}).items()}
    )


def to_skfem(mesh: Mesh) -> Any:
    kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[mesh.dim - 1]
    result = kind(mesh.points.T.copy(), mesh.sorted_cells.T.copy())
    table = np.sort(result.facets.T, axis=1)
    return result.with_boundaries({name: find_rows(table, facets) for name, facets in mesh.boundaries.items()})
