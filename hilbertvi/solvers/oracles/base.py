"""What an oracle hands to FSPA."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from hilbertvi.problems.relaxation import Relaxation
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate, NotFiniteError, Parameters
from hilbertvi.spaces.sets.cut import Cut
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS


class Probe(NamedTuple):
    """A feasible y, v ∈ T(y), and cuts that contain every solution. `witness` is y unless it is given."""

    y: Vector
    v: Vector
    cuts: list[Cut]
    witness: Iterate | None = None

    def separation(self, x: Vector) -> float:
        return self.v.inner(x - self.y)


Search = Callable[[Vector, int], Probe]


class Oracle(Parameters, ABC):
    @abstractmethod
    def search(self, relaxation: Relaxation) -> Search:
        """A function of the iterate and its number, for one run."""

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        return None if problem.nonsmooth is None else f"the oracle {self!r} cannot treat a nonsmooth term"


@dataclass(frozen=True, repr=False)
class UsersOracle(Oracle):
    propose: Callable[[Any, Vector, int], Any]

    def search(self, relaxation: Relaxation) -> Search:
        def probe(x: Vector, k: int) -> Probe:
            found = self.propose(relaxation.problem, x, k)
            trials = found if isinstance(found, list | tuple) else [found]
            return best(x, (corrected(relaxation, x.space.as_vector("a trial point", y)) for y in trials))

        return probe


def minty_cut(y: Vector, v: Vector, slack: float = 0.0, size: float = 0.0) -> Cut:
    """⟨v, · − y⟩ ≤ slack, moved out by the rounding in v, which came from terms of the given `size`."""
    if not math.isfinite(length := v.norm()):
        raise NotFiniteError
    return Cut(v, v.inner(y) + slack + 2 * EPS * max(length, size) * y.norm())


def corrected(relaxation: Relaxation, trial: Vector) -> Probe:
    y = relaxation.feasible(relaxation.simple.project(trial))
    v = relaxation.operator(y)
    return Probe(y, v, [minty_cut(y, v)])


def best(x: Vector, probes: Iterable[Probe]) -> Probe:
    return max(probes, key=lambda probe: probe.separation(x))
