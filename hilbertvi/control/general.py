"""Optimal control of any equation that can be written in UFL."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hilbertvi.control import parts
from hilbertvi.control.forms import FormObjective, FormResidual, Variables
from hilbertvi.control.objective import Added, Quadratic
from hilbertvi.control.reduced import Control, ReducedObjective, ReducedProblem, State
from hilbertvi.control.steady import SteadyEquation
from hilbertvi.discretizations.assembly.evaluation import evaluation_matrix
from hilbertvi.discretizations.assembly.functions import FieldLike
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace
from hilbertvi.discretizations.meshes.geometry import Geometry
from hilbertvi.discretizations.meshes.location import as_points, locate
from hilbertvi.spaces.array_space import require_array_space
from hilbertvi.spaces.definitions import Arguments
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.box import ByPart
from hilbertvi.spaces.sets.whole_space import as_set
from hilbertvi.spaces.space import Space
from hilbertvi.spaces.terms.convex_function import ConvexFunction
from hilbertvi.spaces.validation import real_array


class ControlProblem(ReducedProblem[Control, State]):
    """Minimise ``objective(y, u, *data)``, where ``equation(y, u, v, *data)`` = 0 for all v. Both are UFL forms.

    It is a `Minimization` in u alone. UFL differentiates the forms, so the gradient and the Hessian are exact.

    Parameters
    ----------
    state_space
        An `H1` or `L2` space, a space of vector fields, or a product on one mesh.
    controls
        A space, or a set in it. It lies on the state's mesh, on a coarser one that this refines, or on a part of the
        boundary, outside which u is zero. In `Euclidean(n)`, u is a vector of n numbers.
    data
        Functions, which both forms receive as UFL expressions. They are evaluated once.
    fixed
        Boundary values of the state, as in ``{"left": g}``.
    state_bounds
        A `Box` in the state's space, for an equation that is linear in y and u.
    nonsmooth
        A term in u, such as `L1Norm`.
    observations
        ``(points, values)``, which adds ½Σ(y(pointᵢ) − valueᵢ)² to the objective, or ``(points, values, weights)``.
        Points have the shape (dim, n), and the values of a vector field (components, n). With them, `objective` may
        be None.
    """

    def __init__(
        self,
        state_space: Space[State],
        controls: ConvexSet[Control] | Space[Control],
        equation: Callable[..., object],
        objective: Callable[..., object] | None,
        *data: FieldLike,
        fixed: ByPart | None = None,
        state_bounds: ConvexSet | None = None,
        nonsmooth: ConvexFunction | None = None,
        observations: Sequence[ArrayLike] | None = None,
    ) -> None:
        C = as_set("controls", controls)
        variables = Variables(state_space, C.space)
        states = require_array_space("ControlProblem", state_space)
        steady = SteadyEquation(states, C.space, FormResidual(variables, equation, data), fixed)
        terms: list[Any] = [] if observations is None else [_at_points(variables.state.spaces, observations)]
        cost, convex = 0.0, steady.linear
        if objective is not None or not terms:
            stated = FormObjective(variables, objective, data)
            goal, cost = stated.as_quadratic(C.space) or (stated, 0.0)
            terms, convex = [goal, *terms], convex and stated.is_convex_quadratic()
        reduced = ReducedObjective(steady, Added(*terms) if len(terms) == 2 else terms[0], cost)
        super().__init__(reduced, parts.with_state_bounds(C, reduced, state_bounds), convex, nonsmooth)
        self.definition = Arguments(forms=variables.definitions, state_bounds=state_bounds)


def _at_points(spaces: list[MeshSpace], observations: Sequence[ArrayLike]) -> Quadratic:
    if not (isinstance(observations, list | tuple) and len(observations) in (2, 3)):
        raise TypeError("observations must be (points, values) or (points, values, weights)")
    mesh = spaces[0].mesh
    cells, reference = locate(mesh, as_points(mesh, observations[0])[0])
    E = sp.block_diag(
        [evaluation_matrix(space, Geometry(mesh, cells, reference[:, None])) for space in spaces], format="csr"
    )
    values, weights = (real_array("observations", a) for a in (*observations[1:], 1.0)[:2])
    shape = len(spaces), len(cells)
    if values.shape not in (shape, shape[1:] * (len(spaces) == 1)) or weights.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"observations has {len(cells)} points, so its values need the shape {shape[len(spaces) == 1 :]}"
        )
    if not (np.isfinite(values).all() and np.isfinite(weights).all() and (weights >= 0).all()):
        raise ValueError("the values of observations must be finite, and their weights nonnegative")
    values, weights = (np.broadcast_to(a, shape).ravel() for a in (values, weights))
    return Quadratic(E.T @ sp.diags_array(weights) @ E, E.T @ (weights * values), weights @ values**2)
