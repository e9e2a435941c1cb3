"""Calls a user's form with UFL symbols, checks what it returns, and has UFL differentiate it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from hilbertvi.discretizations.forms.functions import is_number, require_function, vectors_in
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.meshes.measures import symbolic_element
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.regions import region_cells
from hilbertvi.discretizations.weak_forms.assembly import Assembler, Term
from hilbertvi.discretizations.weak_forms.lowering import NOT_LINEAR, Integrand, lowered
from hilbertvi.discretizations.weak_forms.patches import Patch, cell_patch, facet_patches
from hilbertvi.discretizations.weak_forms.tape import VALUE
from hilbertvi.spaces.product import ProductVector
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import describe, require_integer

CALLABLE_DEGREE = 4  # that of the polynomial which a callable counts as, in choosing the quadrature


class Statement:
    """For a functional (`rank` 0) or a weak form (`rank` 1), on the product of `spaces`."""

    def __init__(self, spaces: Sequence[Any], unpacks: bool, rank: int) -> None:
        self._spaces, self._unpacks, self._rank, self._mesh = spaces, unpacks, rank, spaces[0].mesh
        self._degree = max(1, *(space.degree for space in spaces))
        symbolic = self._symbolic_space(self._degree, (len(spaces),))
        self._unknown = ufl.Coefficient(symbolic)
        self._arguments = ufl.TestFunction(symbolic), ufl.TrialFunction(symbolic)
        self._functions: list[Any] = []
        self._symbols: list[Any] = []

    def assembler(self, form: Callable[..., Any], data: Sequence[Any]) -> Assembler:
        own = [self._unknown, *self._arguments[: self._rank]]
        own = [f if self._unpacks else f[0] for f in own]
        symbols = [self._symbol(f) for f in data]
        try:
            stated = form(*own, *symbols)
        except (ValueError, TypeError) as error:
            raise (ValueError if isinstance(error, ValueError) else TypeError)(
                f"the form could not be written in UFL ({error}). Check its shapes, that each term ends in a measure, "
                "and that it uses UFL's functions, such as ufl.exp and ufl.conditional, in place of NumPy's."
            ) from error
        if not isinstance(stated, ufl.Form):
            raise TypeError(f"form must return an integral, such as u * v * ufl.dx, not {describe(stated)}")
        return Assembler(self._spaces, [self._term(integral) for integral in stated.integrals()], self._functions)

    def _symbolic_space(self, degree: int, shape: tuple[int, ...] | None = None) -> Any:
        return ufl.FunctionSpace(self._mesh.ufl_domain(), symbolic_element(self._mesh.dim, degree, shape))

    def _symbol(self, f: Any) -> Any:
        if isinstance(f, list | tuple | np.ndarray | ProductVector) and not is_number(f):
            return ufl.as_tensor([self._symbol(part) for part in f])
        require_function("each of the data", f)
        if is_number(f) or (isinstance(f, Mapping) and all(map(is_number, f.values()))):
            degree = 0
        else:
            degree = max(1, f.space.degree) if isinstance(f, Vector) else CALLABLE_DEGREE
        self._functions.append(f)
        self._symbols.append(ufl.Coefficient(self._symbolic_space(degree)))
        return self._symbols[-1]

    def _term(self, integral: Any) -> Term:
        """The derivatives share the integral's rule, so that they are exact for the discrete problem."""
        patches, expression, integrands = self._patches(integral), integral.integrand(), {}
        for rank in range(self._rank, 3):
            integrands[rank] = lowered(expression, self._unknown, self._symbols)
            self._check(integrands[rank], rank, integral.integral_type() == "cell")
            if rank < 2:
                expression = ufl.derivative(expression, self._unknown, self._arguments[rank])
        return Term(patches, integrands)

    def _check(self, integrand: Integrand, rank: int, on_cells: bool) -> None:
        for slots in integrand.factors:
            if [slot.number for slot in slots] != list(range(rank)):
                fault = "a term lacks it" if not slots else "a term has it twice, or has a trial function"
                raise ValueError(NOT_LINEAR.format(fault) if rank else "a functional cannot hold a test function")
        arguments = [("unknown", *slot[1:]) for slots in integrand.factors for slot in slots]
        for kind, component, direction in [*integrand.tape.inputs(), *arguments]:
            if kind == "normal" and on_cells:
                raise ValueError("the form uses FacetNormal in an integral over cells; use it with ds")
            if direction == VALUE:
                continue
            f = self._functions[component] if kind == "data" else self._spaces[component].zero()
            if not (isinstance(f, Vector) and f.space.mesh == self._mesh and f.space.continuous):
                what = "data that are not a continuous vector on the mesh" if kind == "data" else f"{f.space!r}"
                raise ValueError(f"the form takes a derivative of {what}. Use H1(mesh), and interpolate data into it.")

    def _patches(self, integral: Any) -> list[Patch]:
        kind, part, mesh = integral.integral_type(), integral.subdomain_data(), self._mesh
        if kind not in ("cell", "exterior_facet"):
            raise ValueError(f"the form has an integral of the kind {kind!r}; only dx and ds are evaluated")
        if integral.subdomain_id() != "everywhere":
            raise ValueError(
                f"the form names the subdomain {integral.subdomain_id()!r} by a number; use mesh.dx(name) or "
                "mesh.ds(name)"
            )
        if integral.ufl_domain() != mesh.ufl_domain() or (part is not None and part.mesh != mesh):
            raise ValueError("the form uses a measure of another mesh than that of its space")
        degree = self._quadrature_degree(integral)
        if kind == "cell":
            return [cell_patch(mesh, _cells(mesh, None if part is None else part.where), degree)]
        return facet_patches(_facets(mesh, True if part is None else part.where), degree)

    def _quadrature_degree(self, integral: Any) -> int:
        if "quadrature_degree" in integral.metadata():
            return require_integer("the degree of a measure", integral.metadata()["quadrature_degree"], 0)
        # UFL's estimate is exact for polynomials, but for other integrands it can be absurdly high.
        highest = max([self._degree, *(x.space.degree for f in self._functions for x in vectors_in(f))])
        most = self._spaces[0].integration.nonlinear_degree(highest) + CALLABLE_DEGREE
        return min(estimate_total_polynomial_degree(expand_derivatives(integral.integrand())), most)


def _cells(mesh: Mesh, region: Any) -> Any:
    cells = np.arange(mesh.num_cells) if region is None else region_cells(mesh, region)
    if cells is None:
        known = ", ".join(map(repr, mesh.regions)) or "none"
        raise ValueError(f"the mesh has no region {region!r}; its regions are {known}. For a boundary, use mesh.ds.")
    return cells


def _facets(mesh: Mesh, part: Any) -> Boundary:
    facets, exterior = Boundary(mesh, part), np.sort(mesh._exterior, axis=1)
    if len(np.unique(np.vstack([exterior, facets.facet_points]), axis=0)) > len(exterior):
        raise ValueError(f"the part {part!r} has interior facets, over which forms are not evaluated")
    return facets
