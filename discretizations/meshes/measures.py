"""What lets a mesh stand in a UFL form. UFL is imported when it is first needed."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

from hilbertvi.discretizations.meshes.topology import cell_type


@dataclass(frozen=True, eq=False)
class Part:
    """Where a measure integrates. UFL carries it along as the measure's `subdomain_data`."""

    mesh: Any
    where: Any

    def ufl_id(self) -> int:
        return id(self)


class Measures:
    """The part of `Mesh` that UFL sees."""

    dim: int

    def ufl_domain(self) -> Any:
        """The domain that ``ufl.SpatialCoordinate(mesh)`` and ``ufl.FacetNormal(mesh)`` ask for."""
        return symbolic_domain(self.dim)

    def dx(self, region: Any = None, *, degree: int | None = None) -> Any:
        """The UFL measure of the cells, or of a region or a list of them. `degree` is that of the quadrature."""
        return self._measure("dx", region, degree)

    def ds(self, part: Any = True, *, degree: int | None = None) -> Any:
        """The UFL measure of the boundary, or of a part of it: a name, a list of names or a predicate."""
        return self._measure("ds", part, degree)

    def _measure(self, kind: str, where: Any, degree: int | None) -> Any:
        import ufl

        metadata = {} if degree is None else {"quadrature_degree": degree}
        return ufl.Measure(kind, self.ufl_domain(), metadata=metadata, subdomain_data=Part(self, where))


def symbolic_element(dim: int, degree: int, shape: tuple[int, ...] | None = None) -> Any:
    """It tells UFL a shape and a degree. The basis itself is never taken from it."""
    import basix.ufl

    return basix.ufl.element("DG", cell_type(dim), degree, shape=shape)


@functools.cache
def symbolic_domain(dim: int) -> Any:
    """One serves all meshes, since UFL only differentiates."""
    import basix.ufl
    import ufl

    return ufl.Mesh(basix.ufl.element("Lagrange", cell_type(dim), 1, shape=(dim,)))
