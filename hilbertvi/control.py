"""Optimal control of linear and semilinear equations, with the adjoint worked out here."""

from __future__ import annotations

from typing import Any

import numpy as np

from hilbertvi.discretizations.forms.functions import pointwise, require_function
from hilbertvi.discretizations.forms.integration import moments
from hilbertvi.discretizations.function_spaces.l2 import Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, require_mesh_space
from hilbertvi.discretizations.operators.coupling import Load
from hilbertvi.discretizations.operators.elliptic import EllipticOperator
from hilbertvi.problems.control.objective import Tracking
from hilbertvi.problems.control.reduced import ReducedObjective
from hilbertvi.problems.control.state_equation import Sensitivity, StateEquation
from hilbertvi.problems.minimization import Minimization
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.intersection import Intersection
from hilbertvi.spaces.sets.preimage import Preimage
from hilbertvi.spaces.sets.whole_space import as_set
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.terms.l1_norm import L1Norm
from hilbertvi.spaces.validation import Array, Matrix, describe, require_nonnegative


class OptimalControl(Minimization):
    """Minimise ½∫observed·(y − target)² + (cost/2)‖u‖² + sparsity·∫|u|, where A(y) = Bu + source.

    It is a `Minimization` in u alone, with its gradient and Hessian. `state(u)` and `adjoint(u)` give y and p.

    Parameters
    ----------
    equation
        A, on the space of the state: an `EllipticOperator`, plus `PointwiseOperator` terms if it is semilinear.
    controls
        The space of u, or a set in it such as a `Box`. A space on ``mesh.boundary(...)`` gives Neumann control.
    target, source, observed
        Functions.
    state_bounds
        A `Box` in the space of the state, for a linear equation.
    fixed
        Boundary values of the state, as in ``{"left": g}``, where its space does not already vanish.
    control_operator
        B. By default the `Load` from the controls to the state.

    Attributes
    ----------
    pde_solves
        How many linear systems of the state equation have been solved so far.
    """

    objective_is_users = False

    def __init__(
        self,
        equation: Operator,
        controls: ConvexSet | Space,
        target: Any,
        *,
        cost: float,
        source: Any = 0,
        sparsity: Any = 0,
        state_bounds: ConvexSet | None = None,
        observed: Any = 1,
        fixed: Any = None,
        control_operator: LinearOperator | None = None,
    ) -> None:
        if not isinstance(equation, Operator) or equation.derivative is None:
            raise TypeError(f"equation must be an operator such as EllipticOperator(space), not {describe(equation)}")
        C, V = as_set("controls", controls), require_mesh_space("the state equation", equation.domain)
        for name, f in (("target", target), ("source", source), ("observed", observed)):
            require_function(name, f)
        B = Load(C.space, V) if control_operator is None else control_operator
        if not isinstance(B, LinearOperator) or (B.domain, B.codomain) != (C.space, V) or B.form_matrix() is None:
            raise TypeError(
                "control_operator must be a Load or a MatrixOperator from the controls to the state's space"
            )
        self.cost = require_nonnegative("cost", cost)
        self._equation = StateEquation(equation, B, V.load_vector(source), fixed)
        self._reduced = ReducedObjective(self._equation, Tracking(*_tracking(V, target, observed)), self.cost)
        if state_bounds is not None:
            C = Intersection(C, self._bounded(state_bounds))
        convex = self._equation.linear and isinstance(observed, int | float) and observed >= 0
        gradient = Operator(
            C.space,
            self._reduced.gradient,
            derivative=self._reduced.hessian if self._reduced.has_hessian else None,
            strong_monotonicity=self.cost if convex and self.cost else None,
        )
        sparse = not (isinstance(sparsity, int | float) and sparsity == 0)
        super().__init__(self._objective, gradient, C, nonsmooth=L1Norm(C.space, sparsity) if sparse else None)

    @property
    def pde_solves(self) -> int:
        return self._equation.solves

    def state(self, u: Vector) -> Any:
        """The y with A(y) = Bu + source."""
        self.space.require_member("the control", u)
        return self._equation.state(u)

    def adjoint(self, u: Vector) -> Any:
        """The p with A′(y)*p = observed·(y − target), so that the gradient is cost·u + B*p."""
        self.space.require_member("the control", u)
        return self._reduced.adjoint(u)

    def _objective(self, u: Vector) -> float:
        self.space.require_member("the control", u)
        return self._reduced.value(u)

    def _bounded(self, bounds: ConvexSet) -> ConvexSet:
        equation = self._equation
        if not equation.linear:
            raise ValueError(
                "bounds on the state of a nonlinear equation make a nonconvex set of controls, which no method "
                "here can certify. Use a linear equation, or penalise the state through target and observed."
            )
        S = Sensitivity(equation, equation.space.zero())
        return Preimage(S + equation.state(S.domain.zero()), bounds)


def _tracking(V: MeshSpace, target: Any, observed: Any) -> tuple[Matrix, Array, float]:
    """The M, b and c in ∫observed·(y − target)² = y·My − 2b·y + c."""
    if isinstance(observed, int | float) and not isinstance(V, Quadrature):
        local = moments(V.mesh, target, V.reference_element, square=True)
        return observed * V.mass_gram.matrix, observed * V.dof_map.add_up(local[:, :-1]), observed * local[:, -1].sum()
    return (
        EllipticOperator(V, 0, None, observed).form_matrix(),
        V.load_vector(pointwise(np.multiply, observed, target)),
        V.integrate(pointwise(lambda weight, values: weight * values**2, observed, target)),
    )
