"""Oracles that try forward points, with no guarantee of separation."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from hilbertvi.problems.relaxation import Relaxation
from hilbertvi.solvers.oracles.base import Oracle, Probe, Search, best, corrected
from hilbertvi.solvers.steps import DecayingSteps
from hilbertvi.spaces.product import carried_over
from hilbertvi.spaces.sets.cut_pool import CutPool
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_integer, require_positive


@dataclass(frozen=True, kw_only=True, repr=False)
class Forward(DecayingSteps, Oracle):
    """x − αₖT(x) with αₖ = step·(k + 1)^(−decay), as in the paper's experiments.

    Where the constraint is active at the solution, the Slater correction undoes this step, and the
    run stalls at a wrong point.
    """

    step: float = 1.0
    decay: float = 0.75

    def search(self, relaxation: Relaxation) -> Search:
        return lambda x, k: corrected(relaxation, x - self.step_at(k) * relaxation.operator(x))


@dataclass(frozen=True, kw_only=True, repr=False)
class RelaxedProjection(Forward):
    """The forward point, projected onto the set's cuts at it, up to `rounds` times over."""

    rounds: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("rounds", self.rounds, 1)

    def search(self, relaxation: Relaxation) -> Search:
        def probe(x: Vector, k: int) -> Probe:
            z = relaxation.simple.project(x - self.step_at(k) * relaxation.operator(x))
            for _ in range(self.rounds):
                if not (cuts := relaxation.cuts(z)):
                    break
                z = relaxation.simple.project(CutPool(z.space, cuts).project(z))
                relaxation.rounds += 1
            return corrected(relaxation, z)

        return probe


@dataclass(frozen=True, repr=False)
class Candidates(Oracle):
    """The point that separates best among given ones, forward points, and the latest earlier choices.

    If the given points are a δ-net of a compact set and T is Lipschitz, the Minty gap is met to O(δ).

    Parameters
    ----------
    points
        Vectors, which may lie on other meshes: samples, or solutions from coarser ones.
    steps
        The lengths α of the forward points x − αT(x).
    history
        How many earlier choices compete again.
    """

    points: Sequence[Any] = field(default=(), repr=False)
    steps: Sequence[float] = (1.0, 0.1, 0.01)
    history: int = 10

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", (self.points,) if isinstance(self.points, Vector) else tuple(self.points))
        object.__setattr__(self, "steps", tuple(require_positive("each step", step) for step in self.steps))
        require_integer("history", self.history, 0)
        if not (self.points or self.steps):
            raise ValueError("there are no candidates; give points or steps")

    def search(self, relaxation: Relaxation) -> Search:
        space = relaxation.problem.space
        points = (carried_over(p, space) if isinstance(p, Vector) else p for p in self.points)
        given = [corrected(relaxation, space.as_vector("each candidate", p)) for p in points]
        earlier: deque[Probe] = deque(maxlen=self.history)

        def probe(x: Vector, k: int) -> Probe:
            value = relaxation.operator(x)
            chosen = best(x, [*(corrected(relaxation, x - step * value) for step in self.steps), *given, *earlier])
            earlier.append(chosen)
            return chosen

        return probe
