"""Nonlinear terms that act point by point."""

from __future__ import annotations

from hilbertvi.discretizations.assembly.definitions import TEST, UNKNOWN
from hilbertvi.discretizations.assembly.functions import FunctionLike, as_expression, pointwise
from hilbertvi.discretizations.expressions.calculus import WithDerivative
from hilbertvi.discretizations.expressions.calling import UserFunction
from hilbertvi.discretizations.expressions.expression import apply
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, require_mesh_space
from hilbertvi.discretizations.operators.forms import FormOperator
from hilbertvi.spaces.validation import require_callable


class PointwiseOperator(FormOperator):
    """⟨N(u), v⟩ = ∫ g(u)v, such as the y³ of a semilinear equation.

    Parameters
    ----------
    g
        ``g(u, *data)`` of arrays of values.
    data
        Further functions, such as coefficients.
    derivative
        ∂g/∂u, with the same arguments as g. It is of use only if g cannot be traced, and then saves differences.
    """

    def __init__(
        self, space: MeshSpace, g: UserFunction, *data: FunctionLike, derivative: UserFunction | None = None
    ) -> None:
        mesh = require_mesh_space("PointwiseOperator", space).mesh
        require_callable("g", g)
        if derivative is not None:
            require_callable("derivative", derivative)
        arguments = [UNKNOWN, *(as_expression("each of the data", f, mesh) for f in data)]
        value = as_expression("g", pointwise(g, *arguments), mesh)
        if derivative is not None and "opaque" in value.kinds:
            value = apply(
                WithDerivative(), value, as_expression("derivative", pointwise(derivative, *arguments), mesh), UNKNOWN
            )
        super().__init__(space, [space._integral(value, TEST)])
