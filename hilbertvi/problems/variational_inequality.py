"""Variational inequalities."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Self

from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.operators.operator import Operator, as_operator
from hilbertvi.spaces.sets.abilities.conic import Conic, cones_of
from hilbertvi.spaces.sets.abilities.differentiable import linearized_projection
from hilbertvi.spaces.sets.abilities.fused import fused_step, natural_map
from hilbertvi.spaces.sets.abilities.multipliers import multipliers_of
from hilbertvi.spaces.sets.abilities.polyhedral import inequalities_of
from hilbertvi.spaces.sets.abilities.splittable import splitting_of
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.cone_model import ConeModel
from hilbertvi.spaces.sets.intersection import members_of
from hilbertvi.spaces.sets.nodal import Nodal
from hilbertvi.spaces.sets.nodal_model import NodalModel
from hilbertvi.spaces.sets.nodal_planes import model_with_planes
from hilbertvi.spaces.sets.polyhedral_model import PolyhedralModel
from hilbertvi.spaces.sets.splitting import Constraint, Splitting
from hilbertvi.spaces.sets.tally import tallied
from hilbertvi.spaces.sets.turned_box import turned_model
from hilbertvi.spaces.sets.whole_space import WholeSpace, as_set
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.terms.convex_function import ConvexFunction
from hilbertvi.spaces.terms.lengths import SumOfLengths
from hilbertvi.spaces.validation import describe


class VariationalInequality:
    """Find x ∈ C with ⟨F(x), y − x⟩ + φ(y) − φ(x) ≥ 0 for all y ∈ C.

    Parameters
    ----------
    operator
        F, any callable from vectors to vectors. It returns Riesz representers.
    feasible_set
        C. A space means no constraint.
    nonsmooth
        φ, a `ConvexFunction` such as `L1Norm`. Zero by default. Its prox takes the place of the
        projection, and the multiplier of a set that it is joined with includes its subgradient.
    """

    family_name = "inequality"
    steps_before_barrier = math.inf  # of Newton's method, after which its `cone_model` is the better way on
    needs_descent = False  # whether it can be so far from convex that steps must lower the objective
    only_stationary = False  # whether it stands for a minimisation that may not be convex
    definition: Any = None  # the data that its operator and its set do not keep, as those of a control problem
    equivalent: VariationalInequality | None = None  # one with the same solutions that is easier to solve closely

    def __init__(
        self,
        operator: Callable[[Any], Vector],
        feasible_set: ConvexSet | Space,
        *,
        nonsmooth: ConvexFunction | None = None,
    ) -> None:
        self.feasible_set = as_set("feasible_set", feasible_set)
        self.operator: Operator = as_operator("operator", operator, self.space)
        if nonsmooth is not None and not isinstance(nonsmooth, ConvexFunction):
            raise TypeError(f"nonsmooth must be a ConvexFunction, such as L1Norm, not {describe(nonsmooth)}")
        if getattr(nonsmooth, "space", self.space) != self.space:
            raise ValueError(f"nonsmooth is defined on another space than the set. Build it on {self.space!r}.")
        self.nonsmooth = nonsmooth

    @property
    def space(self) -> Any:
        return self.feasible_set.space

    def residual(self, x: Vector) -> float:
        """The natural residual ‖x − P(x − F(x))‖, which is zero exactly at solutions."""
        return self.natural_map(x, self.operator(x)).norm()

    def prox(self, z: Vector, step: float) -> Vector:
        """The backward half of a step of length `step`: the projection of z, or the prox of φ on the set."""
        x = self.feasible_set.project(z) if self.nonsmooth is None else _prox_of_term(self, z, step)
        if not (isinstance(x, Vector) and x.space is z.space):
            self.space.require_member("the value that project or prox returns", x)
        return x

    def __repr__(self) -> str:
        return f"{type(self).__name__}(on {self.feasible_set!r})"

    def forward_step(self, x: Vector, step: float, value: Vector) -> Vector:
        """prox(x − step·value)."""
        fused = fused_step(self.feasible_set, x, step, value) if self.nonsmooth is None else None
        return self.prox(x - step * value, step) if fused is None else fused

    def linearized_prox(self, z: Vector, step: float) -> tuple[Vector, LinearOperator]:
        if self.nonsmooth is not None:
            return _linearized_prox_of_term(self, z, step)
        return linearized_projection(self.feasible_set, z)

    @cached_property
    def nodal_model(self) -> NodalModel | None:
        parts = self.operator, self.feasible_set, self.nonsmooth
        return (
            self.space.own_nodal_model(*parts) or Nodal.of(*parts) or turned_model(*parts) or model_with_planes(*parts)
        )

    @cached_property
    def cone_model(self) -> ConeModel | None:
        return ConeModel.of(self.operator, self.feasible_set, self.nonsmooth)

    def needs_cones(self) -> bool:
        """Whether it has a `cone_model` that is more than a box. Most problems are told without building one."""
        own = any(isinstance(C, Conic) and cones_of(C) is not None for C in members_of(self.feasible_set))
        return (own or isinstance(self.nonsmooth, SumOfLengths)) and self.cone_model is not None

    @cached_property
    def polyhedral_model(self) -> PolyhedralModel | None:
        inequalities = inequalities_of(self.feasible_set)
        return None if inequalities is None else PolyhedralModel(self.space, inequalities)

    def projected_sets(self) -> list[ConvexSet]:
        """Those onto which a projection counts as work."""
        if isinstance(self.feasible_set, WholeSpace) and self.nonsmooth is None:
            return []
        return [self.feasible_set, *members_of(self.feasible_set)]

    def allow_inexact_values(self, tol: float) -> None:
        """For the length of this run, F need only be accurate enough to reach this tolerance."""

    def check_start(self, x: Vector) -> None:
        """Raises if what the user gave is plainly wrong at the start."""

    def warning_at(self, x: Vector, value: Vector | None, start: Vector, scale: float) -> str:
        """Why a point that passed its certificate may still not be what the user asked for."""
        return ""

    def has_prox(self) -> bool:
        return self.feasible_set.offers("project") if self.nonsmooth is None else self.nonsmooth.fits(self.feasible_set)

    def multipliers_at(self, x: Vector, normal: Vector) -> Any:
        return multipliers_of(self.feasible_set, x, normal) if self.nonsmooth is None else normal

    def as_splitting(self) -> Splitting | None:
        """The set's splitting. If φ has no prox on its simple part, that part becomes a constraint too."""
        split = splitting_of(self.feasible_set)
        if split is None or self.nonsmooth is None or self.nonsmooth.fits(split.simple):
            return split

        def report(x: Vector, normal: Vector, forces: Iterator[Vector]) -> Any:
            return split.report(x, next(forces), forces)

        own = Constraint(Identity(self.space), split.simple)
        return Splitting(WholeSpace(self.space), (own, *split.constraints), report)

    def natural_map(self, x: Vector, value: Vector, step: float = 1.0) -> Vector:
        """x − prox(x − step·value)."""
        if self.nonsmooth is not None:
            return x - self.prox(x - step * value, step)
        return natural_map(self.feasible_set, x, value if step == 1 else step * value)

    def replaced(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).pop("nodal_model", None)
        vars(changed).pop("cone_model", None)
        if "feasible_set" in changes:
            vars(changed).pop("polyhedral_model", None)
        vars(changed).update(changes)
        return changed


def _own_set(problem: VariationalInequality) -> ConvexSet:
    return problem.feasible_set


# A prox counts as a projection.
_prox_of_term = tallied(lambda problem, z, step: problem.nonsmooth.prox(z, step, problem.feasible_set), _own_set)
_linearized_prox_of_term = tallied(
    lambda problem, z, step: problem.nonsmooth.linearized_prox(z, step, problem.feasible_set), _own_set
)
