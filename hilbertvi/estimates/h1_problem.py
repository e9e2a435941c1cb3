"""Reads a problem in H¹ as one of diffusion with reaction and obstacles."""

from __future__ import annotations

import numpy as np

from hilbertvi.discretizations.assembly.definitions import (
    TEST,
    UNKNOWN,
    Definition,
    NoGuaranteeError,
    require_known_part,
    require_traced,
)
from hilbertvi.discretizations.bounds.coefficients import ExpressionMatrix
from hilbertvi.discretizations.bounds.diffusion import Diffusion
from hilbertvi.discretizations.expressions.calculus import degree_in, partials
from hilbertvi.discretizations.expressions.expression import (
    VALUE,
    ZERO,
    Expression,
    Input,
    leaves,
    linear_combination,
    substitute,
)
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.meshes.regions import region_cells
from hilbertvi.estimates.built import Built
from hilbertvi.estimates.conditions import arguments_of, is_plain_box, known_function, limits_of
from hilbertvi.spaces.sets.intersection import members_of
from hilbertvi.spaces.sets.whole_space import WholeSpace


def diffusion_of(built: Built, F: Definition) -> Diffusion:
    problem, mesh = built
    if problem.nonsmooth is not None:
        raise NoGuaranteeError("no bound is known in H¹ for a nonsmooth term")
    multiples, given = linear_combination(F.function), arguments_of(problem.space)
    if set(multiples) - {UNKNOWN}:
        raise NoGuaranteeError("a term of F is a function, where a bound in H¹ needs forms, such as space.load(f)")
    integrand, boundary_loads = multiples.get(UNKNOWN, 0.0) * given["product"].loads[0].integrand, []
    for load in F.loads:
        if isinstance(load.mesh, Boundary):
            boundary_loads.append((load.mesh, _boundary_load(load.mesh, load.integrand)))
        else:
            integrand = integrand + load.integrand
    boxes = [C for C in members_of(problem.feasible_set) if not isinstance(C, WholeSpace)]
    fixed = [] if given["dirichlet"] is None else [(given["dirichlet"], ZERO)]
    for C in boxes:
        if not is_plain_box(C):
            raise NoGuaranteeError(f"no bound is known in H¹ for {type(C).__name__}")
        for part, g in (arguments_of(C)["fixed"] or {}).items():
            if region_cells(mesh, part) is not None:
                raise NoGuaranteeError("no bound is known for values that are fixed on a region")
            fixed.append((Boundary(mesh, part), known_function("a boundary value", g, mesh)))
    for part, _ in fixed:
        require_known_part(part)
    A, c, f = coefficients_of(integrand, mesh.dim)
    found = Diffusion(problem.space, A, c, f, boundary_loads, fixed, *limits_of(boxes, mesh))
    if not (found.weakest.min() > 0 and found.reaction.min() >= 0):
        raise NoGuaranteeError("the diffusion is not proved to be positive everywhere, or the reaction nonnegative")
    return found


def coefficients_of(integrand: Expression, dim: int) -> tuple[ExpressionMatrix, Expression, Expression]:
    """The A, c and f of A∇u·∇v + cuv − fv."""
    if "nonlocal" in integrand.kinds or degree_in(integrand, "unknown") > 1:
        raise NoGuaranteeError("in H¹ a bound needs F to be a linear differential operator, less loads")
    tested = partials(integrand, "test")
    rows = {v.direction: partials(factor, "unknown") for v, factor in tested.items()}
    entry = lambda i, j: rows.get(i, {}).get(Input("unknown", 0, j), ZERO)
    if any(entry(i, VALUE) is not ZERO or entry(VALUE, i) is not ZERO for i in range(dim)):
        raise NoGuaranteeError("no bound is known in H¹ with advection")
    at_rest = dict.fromkeys(leaves([integrand], "unknown"), 0.0)
    loads = {v: own for v, factor in tested.items() if (own := substitute(factor, at_rest)) is not ZERO}
    if set(loads) - {TEST.operation}:
        raise NoGuaranteeError("no bound is known in H¹ for a load on the gradient of the test function")
    A, f = [[entry(i, j) for j in range(dim)] for i in range(dim)], -loads.get(TEST.operation, ZERO)
    require_traced({"the diffusion": np.ravel(np.array(A, object)), "the reaction": entry(VALUE, VALUE), "the load": f})
    if not all(_agree(A[i][j], A[j][i]) for i in range(dim) for j in range(i)):
        raise NoGuaranteeError("the diffusion is not symmetric")
    return A, entry(VALUE, VALUE), f


def _agree(a: Expression, b: Expression) -> bool:
    """Whether two expressions are the same. Numbers may differ by rounding, as the entries of a rotated matrix do."""
    if a.number is not None and b.number is not None:
        return abs(a.number - b.number) <= 1e-14 * abs(a.number)
    return a is b or (a.operation is b.operation and bool(a.operands) and all(map(_agree, a.operands, b.operands)))


def _boundary_load(part: Boundary, integrand: Expression) -> Expression:
    require_known_part(part)
    factors = partials(integrand, "test")
    if integrand.kinds & {"unknown", "nonlocal"} or set(factors) - {TEST.operation}:
        raise NoGuaranteeError("no bound is known in H¹ for terms on the boundary other than loads")
    require_traced({"a boundary load": (load := -factors.get(TEST.operation, ZERO))})
    return load
