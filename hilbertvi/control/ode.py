"""Optimal control of ordinary differential equations."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hilbertvi.control.collocation import STAGES, Collocation, PathCost, cubics, stage_times
from hilbertvi.control.over_time import OverTime
from hilbertvi.control.reduced import Control, ReducedObjective, ReducedProblem
from hilbertvi.discretizations.assembly.evaluation import evaluation_matrix
from hilbertvi.discretizations.function_spaces.h1 import H1
from hilbertvi.discretizations.function_spaces.l2 import L2
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace
from hilbertvi.discretizations.function_spaces.vector_fields import FieldSpace
from hilbertvi.discretizations.meshes.geometry import Geometry
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.definitions import Arguments
from hilbertvi.spaces.product import ProductSpace
from hilbertvi.spaces.sets.base import ConvexSet, EmptySetError
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.intersection import Intersection
from hilbertvi.spaces.sets.whole_space import as_set
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.terms.convex_function import ConvexFunction
from hilbertvi.spaces.validation import Array, Matrix, real_array, require_callable

TimeFunction = float | Callable[[Array], ArrayLike] | None
ByComponent = TimeFunction | Sequence[TimeFunction] | Array  # one for all components of the state, or one for each


class ODEControl(ReducedProblem[Control, Any]):  # the state has components unless `initial` is a number
    """Minimise ∫running_cost(t, x, u) + final_cost(x(T)), where x′ = dynamics(t, x, u) and x starts at `initial`.

    The state is found by Radau collocation of order 5 on the cells of the controls' mesh, and the gradient and Hessian
    are those of that scheme. `state(u)` and `adjoint(u)` are functions of t, with a component for each of x.

    Parameters
    ----------
    dynamics, running_cost
        They take arrays over time, in which ``x[i]`` is a component. `dynamics` returns a list of components.
    controls
        An `L2` space on the interval of time, with ``components=`` for several controls, or a set in it.
    final_cost
        A function of x, written in the same way.
    state_bounds
        ``(lower, upper)``, each with a number, a function of t or None for each component. They hold at the ends
        of the cells. The dynamics must be linear.
    final_state
        A number or None for each component. The dynamics must be linear.
    """

    def __init__(
        self,
        dynamics: Callable[..., object],
        initial: ArrayLike,
        controls: ConvexSet[Control] | Space[Control],
        running_cost: Callable[..., object],
        *,
        final_cost: Callable[..., object] | None = None,
        state_bounds: Sequence[ByComponent] | None = None,
        final_state: ByComponent = None,
        nonsmooth: ConvexFunction | None = None,
    ) -> None:
        C, start = as_set("controls", controls), real_array("initial", initial)
        if start.ndim > 1 or not start.size or not np.isfinite(start).all():
            raise ValueError("initial must be a finite number, or a list with one for each component of the state")
        self._is_scalar, start = start.ndim == 0, np.atleast_1d(start)
        sampled, self._mesh = _sampling(C.space)
        ends = np.sort(self._mesh.points[:, 0])
        if final_cost is not None:
            require_callable("final_cost", final_cost)
        times = stage_times(ends)
        over_time = functools.partial(OverTime, times=times, start=start, controls=sampled.shape[0] // len(times))
        rates, running = over_time("dynamics", dynamics, len(start)), over_time("running_cost", running_cost, 1)
        final = over_time("final_cost", functools.partial(_of_state, final_cost), 1)
        # Opaque dynamics are taken to be linear only where conditions on the state need that, and are then watched.
        is_linear = (not rates.is_opaque or state_bounds is not None or final_state is not None) and rates.is_affine()
        equation = Collocation(rates, start, ends, C.space, sampled, is_linear)
        reduced = ReducedObjective(equation, PathCost(equation, running, final), 0.0)
        conditions = _conditions(reduced, equation, ends, state_bounds, final_state)
        convex = equation.linear and running.is_convex_quadratic() and final.is_convex_quadratic()
        super().__init__(reduced, Intersection(C, *conditions) if conditions else C, convex, nonsmooth)
        self._equation = equation
        self.definition = Arguments(dynamics=rates.rows, running_cost=running.rows)

    def as_state(self, coefficients: Array) -> Vector:
        V, values = H1(self._mesh, 3), coefficients.reshape(-1, self._equation.width)
        by_cell = values[3 * np.arange(self._mesh.num_cells)[:, None] + np.arange(4)]
        return self._function(V, cubics(V.reference_element.nodes[:, 0]) @ by_cell)

    def as_adjoint(self, coefficients: Array) -> Vector:
        V, values = L2(self._mesh, 2), coefficients[self._equation.width :].reshape(-1, 3, self._equation.width)
        return self._function(V, np.linalg.solve(V.reference_element.tabulate(STAGES[:, None]), values))

    def _function(self, V: MeshSpace, at_nodes: Array) -> Vector:
        """The function of time with these values, which have the shape (cells in order, nodes, components)."""
        values = V.dof_map.on(self._mesh.cells_in_order).pick(at_nodes)
        return (
            V.vector(values[:, 0])
            if self._is_scalar
            else FieldSpace(V, self._equation.width).wrap_raw(values.T.ravel())
        )


def _of_state(final_cost: Callable[..., object] | None, t: Array, x: Array, u: Array) -> object:
    return 0.0 if final_cost is None else final_cost(x)


def _sampling(space: Any) -> tuple[Matrix, Mesh]:
    """The map from the control's coefficients to its values at the stages, and its mesh."""
    factors = space.spaces if isinstance(space, ProductSpace) else [space]
    mesh: Any = getattr(factors[0], "mesh", None)
    if (
        not all(isinstance(U, MeshSpace) and U.mesh == mesh for U in factors)
        or mesh.points.shape[1] != mesh.dim
        or mesh.dim != 1
    ):
        raise TypeError(f"the controls must lie in L2(interval_mesh(cells, (0, T))), not in {space!r}")
    if mesh.is_weighted:
        raise ValueError("the controls' mesh of time must not be weighted; put a discount factor into running_cost")
    if len(mesh.points) != mesh.num_cells + 1:
        raise ValueError("the controls' mesh must be one interval of time, with no gaps")
    if any(U.degree > 2 for U in factors):
        raise ValueError("ODEControl takes controls of degree 2 at most, since its state has three stages a cell")
    sites = Geometry(mesh, mesh.cells_in_order, STAGES[:, None])
    stacked = sp.block_diag([evaluation_matrix(U, sites) for U in factors], format="csr")
    return stacked[np.arange(stacked.shape[0]).reshape(len(factors), -1).T.ravel()], mesh


def _conditions(
    reduced: ReducedObjective,
    equation: Collocation,
    ends: Array,
    state_bounds: Sequence[ByComponent] | None,
    final_state: ByComponent,
) -> list[ConvexSet]:
    if state_bounds is None and final_state is None:
        return []
    if not equation.linear:
        raise ValueError(
            "state_bounds and final_state need dynamics that are linear in x and u. With these, the controls that "
            "meet them form a nonconvex set, which no method here can certify. Penalise the state in the costs instead."
        )
    if state_bounds is not None and not (isinstance(state_bounds, list | tuple) and len(state_bounds) == 2):
        raise TypeError("state_bounds must be a pair (lower, upper), as in (None, [1, None]) for x[0] ≤ 1")
    low, high = state_bounds or (None, None)
    lower, upper = (_at_times("a bound", b, ends, equation.width, none) for b, none in ((low, -np.inf), (high, np.inf)))
    wanted = _at_times("final_state", final_state, ends[-1:], equation.width, np.nan)[0]
    rest = equation.state(equation.controls.zero())
    for name, end, values in ("initial", 0, rest[: equation.width]), ("final_state", -1, wanted):
        if ((values < lower[end]) | (values > upper[end])).any():
            raise EmptySetError(f"{name} lies outside state_bounds, so no control meets them. Change one of the two.")
    lower[-1], upper[-1] = (np.where(np.isnan(wanted), bound[-1], wanted) for bound in (lower, upper))
    k, component = np.nonzero(np.isfinite(lower[1:]) | np.isfinite(upper[1:]))
    if not len(k):
        return []
    observed = sp.eye_array(equation.size, format="csr")[3 * (k + 1) * equation.width + component]
    return [reduced.constraint(Box(Euclidean(len(k)), lower[k + 1, component], upper[k + 1, component]), observed)]


def _at_times(name: str, given: Any, times: Array, width: int, missing: float) -> Array:
    """The values of a bound or a final state, in shape (times, components), with `missing` for None."""
    listed = list(given) if isinstance(given, list | tuple) or np.ndim(given) == 1 else [given] * width
    if len(listed) != width:
        raise ValueError(
            f"{name} must have an entry for each of the {width} components of the state, not {len(listed)}"
        )
    values = (missing if f is None else f(times) if callable(f) else f for f in listed)
    return np.column_stack([np.broadcast_to(real_array(name, v), times.shape) for v in values])
