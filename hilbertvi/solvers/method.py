"""What a method is, and what it hands to the driver."""

from __future__ import annotations

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Self

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.run import Run
from hilbertvi.spaces.space import Vector


class Iterate(NamedTuple):
    """One point of a run.

    `value` is F(x) if the method knows it, and `inner_iterations` is the inner work since the last point.
    A method whose points are infeasible can give a feasible `witness` close to x, which is then judged
    and returned in its place. `details` go into those of the result.
    """

    x: Vector
    value: Any = None
    multipliers: Any = None
    inner_iterations: int = 0
    witness: Any = None
    details: Any = None


class NotFiniteError(ArithmeticError):
    """Raised by a method that cannot get past NaN or infinity. The driver turns it into a status."""


class Final(str):
    """A reason to give up that needs no further advice."""


class Unbounded(Final):
    """A reason to give up that makes the status "diverged"."""


class Evidence(Enum):
    """The certificates. A method lists those that can judge its iterates, and the first that fits is used."""

    NODAL = auto()  # forces at the nodes, for iterates that lie exactly on their bounds
    STATIONARY = auto()  # the natural residual for a maximisation
    NATURAL = auto()
    KKT = auto()  # with the multipliers of the set's splitting
    ROWS = auto()  # the same, with those of its polyhedral model
    CONES = auto()  # the same, with those of its cones
    LINEAR_GAP = auto()  # for feasible iterates on a set that offers maximize
    CUTS = auto()
    BOUND = auto()  # with cuts, at a feasible point
    GAP = auto()  # Kono's θ


def without_nodal(certificates: tuple[Evidence, ...]) -> tuple[Evidence, ...]:
    """For a method that runs another on a changed problem, so that the route at the nodes is not this problem's."""
    return tuple(kind for kind in certificates if kind is not Evidence.NODAL)


class Parameters:
    """Prints the fields of a dataclass that differ from their defaults."""

    def __repr__(self) -> str:
        fields: Any = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        values = {f.name: getattr(self, f.name) for f in fields if f.repr and getattr(self, f.name) != f.default}
        shown = (f"{name}={getattr(value, '__name__', None) or repr(value)}" for name, value in values.items())
        return f"{type(self).__name__}({', '.join(shown)})"


class Method(Parameters, ABC):
    """An immutable set of parameters that produces iterates. The driver decides when to stop."""

    assumes: ClassVar[str] = ""
    _kinds: ClassVar[tuple[str, ...] | None] = None  # of problem; by default inequalities, or any for a user's method
    stays_feasible: ClassVar[bool] = False  # whether F must never be evaluated outside the set
    stall_reason: ClassVar[str] = ""
    selects_solution: ClassVar[bool] = False  # whether it goes on from a start that solves the problem
    may_pause: ClassVar[bool] = False  # whether its iterate can rest and then move on, so that it alone tells a stall
    bears_inexact_values: ClassVar[bool] = False  # whether F may be wrong by a small share of the residual
    improves_start: ClassVar[bool] = False  # whether it takes a step from any start that is not exact to rounding

    @abstractmethod
    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        """Yields iterates without end. To give up, return a sentence that says why."""

    def misfit(self, problem: VariationalInequality) -> str | None:
        """Why the method cannot treat the problem, or None if it can."""
        return None

    def is_good_default(self, problem: VariationalInequality) -> bool:
        """Whether it is a good default for a problem that it fits."""
        return True

    def certificates(self, problem: VariationalInequality) -> tuple[Evidence, ...]:
        """Those that can judge the iterates, in order of preference."""
        if problem.family_name == "maximization":
            return Evidence.STATIONARY, Evidence.KKT, Evidence.LINEAR_GAP, Evidence.CUTS
        return Evidence.NATURAL, Evidence.KKT, Evidence.CUTS

    def posed(self, problem: VariationalInequality) -> VariationalInequality:
        """The problem as the method and its certificate are to see it."""
        return problem

    def for_run(self, run: Run | None) -> Method:
        """The method as it is to work in this run. Most need not know of it."""
        return self

    def default_start(self, problem: VariationalInequality) -> Vector | None:
        """A default start that is cheaper than the projection of zero, if the method needs no better."""
        return None


class ReadsRun(Method):
    """A method that looks at `run`, as inner solvers do for the accuracy. It is None outside `solve`."""

    run: Run | None = None

    def for_run(self, run: Run | None) -> Self:
        twin = copy.copy(self)
        object.__setattr__(twin, "run", run)  # the parameters are frozen
        return twin


class ProjectionMethod(Method):
    def misfit(self, problem: VariationalInequality) -> str | None:
        if problem.has_prox():
            return None
        if problem.feasible_set.offers("project"):
            return f"it needs the prox of the nonsmooth term on {problem.feasible_set!r}, which is not known"
        return f"it needs an exact projection, which {problem.feasible_set!r} does not offer"


class CutMethod(Method):
    def certificates(self, problem: VariationalInequality) -> tuple[Evidence, ...]:
        return Evidence.STATIONARY, Evidence.NATURAL, Evidence.CUTS

    def misfit(self, problem: VariationalInequality) -> str | None:
        if problem.feasible_set.offers("cut"):
            return None
        return f"it needs cuts or a projection, and {problem.feasible_set!r} offers neither"
