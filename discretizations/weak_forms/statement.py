"""Calls a user's form with UFL symbols, checks what it returns, and has UFL differentiate it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from hilbertvi.discretizations.elements.reference import quadrature_rule, reference_weights
from hilbertvi.discretizations.forms.functions import is_number, require_function, vectors_in
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.meshes.measures import symbolic_element
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.regions import region_cells
from hilbertvi.discretizations.meshes.topology import find_rows
from hilbertvi.discretizations.weak_forms.assembly import Assembler, Term
from hilbertvi.discretizations.weak_forms.lowering import NOT_LINEAR, Integrand, lowered
from hilbertvi.discretizations.weak_forms.patches import Patch, cell_patch, facet_patches
from hilbertvi.discretizations.weak_forms.tape import VALUE
from hilbertvi.spaces.product import ProductVector
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import describe, require_integer

MOST_COMPONENTS = 81  # as for a field
CALLABLE_DEGREE = 4  # that of the polynomial which a callable counts as, in choosing the quadrature


class Statement:
    """For a functional (`rank` 0) or a weak form (`rank` 1).

    The form gets one unknown for each group, which is a list of scalar spaces and whether they make a vector. Its test
    function is that of the first group.
    """

    def __init__(self, groups: Sequence[tuple[Sequence[Any], bool]], rank: int) -> None:
        self._groups, self._spaces, self._rank = groups, [space for spaces, _ in groups for space in spaces], rank
        self._mesh, self._degree = self._spaces[0].mesh, max(1, *(space.degree for space in self._spaces))
        symbolic = self._symbolic_space(self._degree, (len(self._spaces),))
        self._unknown, self._weight = ufl.Coefficient(symbolic), ufl.Coefficient(symbolic)
        self._arguments = ufl.TestFunction(symbolic), ufl.TrialFunction(symbolic)
        self._functions: list[Any] = []
        self._symbols: list[Any] = []

    def assembler(self, form: Callable[..., Any], data: Sequence[Any], keeps_data: bool = False) -> Assembler:
        own = self._grouped(self._unknown) + self._grouped(self._arguments[0])[: self._rank]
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
        has_own_rule = any(space.has_own_rule for space in self._spaces)
        terms = [
            self._term(integral.reconstruct(integrand=part))
            for integral in stated.integrals()
            for part in (_summands(integral.integrand()) if has_own_rule else [integral.integrand()])
        ]
        return Assembler(self._spaces, terms, self._functions, keeps_data)

    def _grouped(self, f: Any) -> list[Any]:
        if len(self._groups) == 1:
            return [f if self._groups[0][1] else f[0]]
        components = iter(f)
        listed = [([next(components) for _ in spaces], unpacks) for spaces, unpacks in self._groups]
        return [ufl.as_vector(parts) if unpacks else parts[0] for parts, unpacks in listed]

    def _symbolic_space(self, degree: int, shape: tuple[int, ...] | None = None) -> Any:
        return ufl.FunctionSpace(self._mesh.ufl_domain(), symbolic_element(self._mesh.dim, degree, shape))

    def _symbol(self, f: Any) -> Any:
        if isinstance(f, list | tuple | np.ndarray | ProductVector) and not is_number(f):
            if len(f) > MOST_COMPONENTS:
                raise ValueError(
                    f"an array of {len(f)} numbers among the data would be a vector with that many components. For the "
                    "coefficients of a function, give space.vector(coefficients)."
                )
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
        expression, integrands, kind = integral.integrand(), {}, integral.integral_type()
        if kind not in ("cell", "exterior_facet"):
            raise ValueError(f"the form has an integral of the kind {kind!r}; only dx and ds are evaluated")
        for rank in range(self._rank, 3):
            integrands[rank] = self._lowered(expression)
            self._check(integrands[rank], rank, kind == "cell")
            if rank == 1:
                tested = ufl.replace(expand_derivatives(expression), {self._arguments[0]: self._weight})
            if rank < 2:
                expression = ufl.derivative(expression, self._unknown, self._arguments[rank])
        used = {wanted.component for wanted in integrands[self._rank].tape.inputs() if wanted.kind == "unknown"}
        rules = [self._spaces[i].reference_element for i in sorted(used) if self._spaces[i].has_own_rule]
        if rules and (
            kind != "cell"
            or len(set(rules)) > 1
            or any(isinstance(s.mesh, Boundary) and s.has_own_rule for s in self._spaces)
        ):
            raise ValueError(
                "a form takes a function in a Quadrature space only at its own points, inside the cells of the "
                "domain. On a boundary, or beside another rule, use an L2 space."
            )
        return Term(self._patches(integral, rules[0] if rules else None), integrands, _Bent(self, tested))

    def _lowered(self, expression: Any) -> Integrand:
        return lowered(expression, {"unknown": self._unknown, "weight": self._weight}, self._symbols)

    def second_derivative(self, expression: Any) -> Integrand:
        for argument in self._arguments:
            expression = expand_derivatives(ufl.derivative(expression, self._unknown, argument))
        return self._lowered(expression)

    def _check(self, integrand: Integrand, rank: int, on_cells: bool) -> None:
        for slots in integrand.factors:
            if [slot.number for slot in slots] != list(range(rank)):
                fault = "a term lacks it" if not slots else "a term has it twice, or has a trial function"
                raise ValueError(NOT_LINEAR.format(fault) if rank else "a functional cannot hold a test function")
        arguments = [("unknown", *slot[1:]) for slots in integrand.factors for slot in slots]
        for kind, component, direction in [*integrand.tape.inputs(), *arguments]:
            if kind == "normal" and on_cells:
                raise ValueError("the form uses FacetNormal in an integral over cells; use it with ds")
            if kind == "unknown" and on_cells and isinstance(self._spaces[component].mesh, Boundary):
                raise ValueError("the form uses a function on the boundary in an integral over cells; use it with ds")
            if direction == VALUE:
                continue
            f = self._functions[component] if kind == "data" else self._spaces[component].zero()
            if not (
                isinstance(f, Vector) and f.space.mesh == self._mesh and f.space.continuous and not f.space.has_own_rule
            ):
                what = "data that are not a continuous vector on the mesh" if kind == "data" else f"{f.space!r}"
                raise ValueError(f"the form takes a derivative of {what}. Use H1(mesh), and interpolate data into it.")

    def _patches(self, integral: Any, own_rule: Any) -> list[Patch]:
        kind, part, mesh = integral.integral_type(), integral.subdomain_data(), self._mesh
        if integral.subdomain_id() != "everywhere":
            raise ValueError(
                f"the form names the subdomain {integral.subdomain_id()!r} by a number; use mesh.dx(name) or "
                "mesh.ds(name)"
            )
        if integral.ufl_domain() != mesh.ufl_domain() or (part is not None and part.mesh != mesh):
            raise ValueError("the form uses a measure of another mesh than that of its space")
        degree = self._quadrature_degree(integral)
        if kind == "cell":
            rule = (
                quadrature_rule(mesh.dim, degree) if own_rule is None else (own_rule.nodes, reference_weights(own_rule))
            )
            return [cell_patch(mesh, _cells(mesh, None if part is None else part.where), *rule)]
        return facet_patches(_facets(mesh, True if part is None else part.where), degree)

    def _quadrature_degree(self, integral: Any) -> int:
        if "quadrature_degree" in integral.metadata():
            return require_integer("the degree of a measure", integral.metadata()["quadrature_degree"], 0)
        # UFL's estimate is exact for polynomials, but for other integrands it can be absurdly high.
        highest = max([self._degree, *(x.space.degree for f in self._functions for x in vectors_in(f))])
        most = self._spaces[0].integration.nonlinear_degree(highest) + CALLABLE_DEGREE
        return min(estimate_total_polynomial_degree(expand_derivatives(integral.integrand())), most)


class _Bent:
    """Lowers the second derivative of an integrand when it is first needed. UFL's objects do not pickle, so a copy
    takes the result."""

    def __init__(self, statement: Statement, tested: Any) -> None:
        self._source: Any = statement, tested
        self._integrand: Integrand | None = None

    def __call__(self) -> Integrand:
        if self._integrand is None:
            self._integrand, self._source = self._source[0].second_derivative(self._source[1]), None
        return self._integrand

    def __getstate__(self) -> dict[str, Any]:
        return {"_integrand": self(), "_source": None}


def _summands(expression: Any) -> list[Any]:
    """So that only the terms that hold a function in a Quadrature space need take its rule."""
    if isinstance(expression, ufl.classes.Sum):
        return [part for operand in expression.ufl_operands for part in _summands(operand)]
    if isinstance(expression, ufl.classes.Product):
        left, right = map(_summands, expression.ufl_operands)
        return [a * b for a in left for b in right]
    if isinstance(expression, ufl.classes.Division):
        return [part / expression.ufl_operands[1] for part in _summands(expression.ufl_operands[0])]
    return [expression]


def _cells(mesh: Mesh, region: Any) -> Any:
    cells = np.arange(mesh.num_cells) if region is None else region_cells(mesh, region)
    if cells is None:
        known = ", ".join(map(repr, mesh.regions)) or "none"
        raise ValueError(f"the mesh has no region {region!r}; its regions are {known}. For a boundary, use mesh.ds.")
    return cells


def _facets(mesh: Mesh, part: Any) -> Boundary:
    facets, exterior = Boundary(mesh, part), np.sort(mesh._exterior, axis=1)
    if (find_rows(exterior, facets.facet_points) < 0).any():
        raise ValueError(f"the part {part!r} has interior facets, over which forms are not evaluated")
    return facets
