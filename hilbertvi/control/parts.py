"""Checks and terms that the control problems share."""

from __future__ import annotations

from typing import Any

from hilbertvi.control.reduced import ReducedObjective
from hilbertvi.discretizations.assembly.elliptic_form import least_at_centres
from hilbertvi.discretizations.assembly.functions import as_expression
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, require_mesh_space
from hilbertvi.discretizations.operators.coupling import Load
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.box import ByPart
from hilbertvi.spaces.sets.intersection import Intersection
from hilbertvi.spaces.sets.whole_space import as_set
from hilbertvi.spaces.space import Space, VectorLike
from hilbertvi.spaces.terms.l1_norm import L1Norm
from hilbertvi.spaces.validation import Matrix, describe


def state_space_of(equation: object) -> MeshSpace:
    if not isinstance(equation, Operator) or equation.derivative is None:
        raise TypeError(f"equation must be an operator such as EllipticOperator(space), not {describe(equation)}")
    return require_mesh_space("the state equation", equation.domain)


def coupling_matrix(controls: Any, V: MeshSpace, control_operator: LinearOperator | None) -> Matrix:
    B = Load(controls, V) if control_operator is None else control_operator
    if not isinstance(B, LinearOperator) or (B.domain, B.codomain) != (controls, V) or B.form_matrix() is None:
        raise TypeError("control_operator must be a Load or a MatrixOperator from the controls to the state's space")
    return B.form_matrix()


def with_state_bounds(C: ConvexSet, reduced: ReducedObjective, bounds: ConvexSet | None) -> ConvexSet:
    if bounds is None:
        return C
    if not reduced.equation.linear:
        raise ValueError(
            "bounds on the state of a nonlinear equation make a nonconvex set of controls, which no method "
            "here can certify. Use a linear equation, or penalise the state in the objective."
        )
    if (bounds := as_set("state_bounds", bounds)).space != reduced.equation.space:
        raise ValueError(f"state_bounds must be a set in the state's space, {reduced.equation.space!r}")
    return Intersection(C, reduced.constraint(bounds))


def sparsity_term(space: Space, sparsity: VectorLike | ByPart) -> L1Norm | None:
    return None if isinstance(sparsity, int | float) and sparsity == 0 else L1Norm(space, sparsity)


def is_nonnegative(V: MeshSpace, weight: object) -> bool:
    """Whether the weight is nonnegative, as far as its value in each cell tells."""
    return least_at_centres(as_expression("observed", weight, V.mesh), V.mesh) >= 0
