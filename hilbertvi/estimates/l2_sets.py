"""Finds the undiscretised projection for a problem in L²."""

from __future__ import annotations

import math
from collections.abc import Iterator

from hilbertvi.discretizations.assembly.definitions import (
    BY_COEFFICIENTS,
    UNKNOWN,
    Definition,
    Kernel,
    NoGuaranteeError,
    require_traced,
)
from hilbertvi.discretizations.bounds.multiplier_prox import MAX_CONSTRAINTS, Constraint, MultiplierProx
from hilbertvi.discretizations.bounds.resolution import Resolution, Tolerance
from hilbertvi.discretizations.bounds.state_prox import StateProx
from hilbertvi.discretizations.bounds.true_prox import PointwiseProx, TrueProx
from hilbertvi.discretizations.expressions.expression import (
    ONE,
    ZERO,
    Expression,
    apply,
    constant,
    linear_combination,
    weighted_sum,
)
from hilbertvi.discretizations.function_spaces.symbolic import definition_of
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.estimates.built import Built
from hilbertvi.estimates.conditions import arguments_of, is_plain_box, limits_of, on_regions, tightest
from hilbertvi.spaces.sets.ball import Ball
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.intersection import members_of
from hilbertvi.spaces.sets.polyhedron import LinearConstraints
from hilbertvi.spaces.sets.preimage import Preimage
from hilbertvi.spaces.sets.whole_space import WholeSpace
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.terms.l1_norm import L1Norm


def true_prox(built: Built) -> TrueProx:
    problem, mesh = built
    members = [C for C in members_of(problem.feasible_set) if not isinstance(C, WholeSpace)]
    boxes, others = [C for C in members if is_plain_box(C)], [C for C in members if not is_plain_box(C)]
    if not others and isinstance(problem.nonsmooth, L1Norm | None):
        given = None if problem.nonsmooth is None else arguments_of(problem.nonsmooth)["weight"]
        return PointwiseProx(*_limits(boxes, mesh), sum(on_regions("the weight", given, mesh, 0.0), ZERO))
    preimages = [C for C in members if isinstance(C, Preimage)]
    if problem.nonsmooth is None and len(preimages) == len(members):
        return StateProx(*tightest(*zip(*(_state_bounds(C, mesh) for C in preimages), strict=True)))
    with_multipliers = [C for C in others if isinstance(C, Ball | LinearConstraints)]
    if problem.nonsmooth is None and len(with_multipliers) == len(others):
        if len(constraints := [own for C in with_multipliers for own in _constraints(C, mesh)]) > MAX_CONSTRAINTS:
            raise NoGuaranteeError(f"no bound is found for more than {MAX_CONSTRAINTS} linear constraints")
        return MultiplierProx(*_limits(boxes, mesh), constraints)
    kinds = " with ".join(dict.fromkeys(type(part).__name__ for part in (*members, problem.nonsmooth) if part))
    raise NoGuaranteeError(f"no bound is known for {kinds}")


def _limits(boxes: list[ConvexSet], mesh: Mesh) -> tuple[Expression, Expression]:
    if any(arguments_of(box)["fixed"] is not None for box in boxes):
        raise NoGuaranteeError("boundary values have no meaning in L²")
    return limits_of(boxes, mesh)


def _constraints(C: Ball | LinearConstraints, mesh: Mesh) -> Iterator[Constraint]:
    if isinstance(C, Ball):
        yield Constraint(_function_of("the centre of the ball", C.center), C.radius, is_ball=True)
        return
    for normal, offset, is_equality in zip(C.plane_normals, C.plane_offsets, C.is_equality, strict=True):
        f = _function_of("the normal of a constraint", normal)
        length = Resolution(f, mesh, 3, Tolerance(0, 0.1)).norm() or 1.0
        yield Constraint(f / length, float(offset) / length, is_equality=bool(is_equality))


def _function_of(name: str, x: Vector) -> Expression:
    if not isinstance(x.definition, Definition):
        raise NoGuaranteeError(f"{name} {BY_COEFFICIENTS}")
    return _known(name, x.definition.function, x.definition)


def _known(name: str, f: Expression, whole: Definition) -> Expression:
    if whole.loads or "nonlocal" in f.kinds:
        raise NoGuaranteeError(f"no bound is known where {name} is the image under a kernel, or acts on the boundary")
    require_traced({name: f})
    return f


def _state_bounds(C: Preimage, mesh: Mesh) -> tuple[Expression, Expression]:
    state = definition_of(C.operator)
    terms = linear_combination(state.function)
    weight = terms.pop(apply(Kernel(ONE, causal=True), UNKNOWN), 0.0)
    if not weight or "unknown" in (shift := weighted_sum(terms)).kinds or not is_plain_box(C.target):
        raise NoGuaranteeError("of preimages, only that of a Box under a plain Volterra operator has a bound")
    lower, upper = (
        constant(f.number / weight)
        if f.number in (math.inf, -math.inf)
        else _known("a bound", (f - shift) / weight, state)
        for f in _limits([C.target], mesh)
    )
    return (lower, upper) if weight > 0 else (upper, lower)
