"""Díaz Millán's projection-free method."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

from hilbertvi.problems.relaxation import Relaxation
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers import oracles
from hilbertvi.solvers.anchored.haugazeau import Anchor
from hilbertvi.solvers.method import ByCuts, Constraints, CutMethod, Iterate
from hilbertvi.solvers.oracles.base import Oracle, UsersOracle
from hilbertvi.spaces.sets.cut_pool import NoCommonPointError
from hilbertvi.spaces.sets.cuts_only import without_projection
from hilbertvi.spaces.sets.slater import NoSlaterPointError
from hilbertvi.spaces.sets.with_cuts import cuts_of
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_between, require_callable, require_choice, require_integer

MIN_PAUSE = 100  # iterations
ORACLES: dict[str, type[Oracle]] = {
    "cut-pool": oracles.CutPool,
    "level": oracles.Level,
    "affine": oracles.Affine,
    "approximate": oracles.Approximate,
    "candidates": oracles.Candidates,
    "forward": oracles.Forward,
    "relaxed-projection": oracles.RelaxedProjection,
}


@dataclass(frozen=True, kw_only=True, repr=False)
class FSPA(CutMethod):
    """For a maximal monotone T, which may be point-to-set, on a set with cuts and a Slater point.

    It converges in norm to the solution nearest the start x⁰, if the oracle meets the condition
    ⟨v, x − y⟩₊ ≥ σΦ₊(x) − εₖ with εₖ → 0, where Φ is the Minty gap. Rounding limits the residual to
    about 1e-7, so ask for a `tol` of 1e-6 or more. An oracle proposes a point, the Slater correction moves it to a
    feasible y, and with v ∈ T(y) the next iterate is the projection of x⁰ onto::

        the set's cuts at x,    {w : ⟨v, w − y⟩ ≤ 0},    {w : ⟨w − x, x⁰ − x⟩ ≤ 0}

    and onto the cuts in memory. The callback sees the iterates x, which may be infeasible. The result holds a
    feasible y, and its residual also covers the distance from x to y. `inner_iterations` counts rounds of cuts.

    Parameters
    ----------
    oracle
        One from `hilbertvi.oracles`, its name, or a callable ``oracle(problem, x, k)`` that returns a
        trial point or a list of them. They need not be feasible.
    memory
        How many earlier cuts are kept. The paper keeps none.
    project
        Whether to project onto whatever part of the set has a projection. If false, nothing in the run does, as in
        the paper. By default it is false for the paper's forward oracles, if the set has cuts and an interior.
    gap_bound
        ``gap_bound(x)`` ≥ Φ₊(x). If given, ``result.details["oracle_condition"]`` says for each
        iteration whether the condition was shown to hold, with `sigma` and ``allowance(k)`` for σ and εₖ.

    References
    ----------
    R. Díaz Millán, arXiv:2606.17640.
    """

    oracle: Any = "cut-pool"
    memory: int = 50
    project: bool | None = None
    gap_bound: Callable[[Any], float] | None = None
    sigma: float = 1.0
    allowance: Callable[[int], float] | None = None

    assumes = "the operator is monotone, and is defined outside the set too"
    stall_reason = "the oracle's cuts no longer separate the iterate from the solutions"

    def __post_init__(self) -> None:
        self._oracle()
        require_integer("memory", self.memory, 0)
        require_between("sigma", self.sigma, 0, 1, "(]")
        for name in ("gap_bound", "allowance"):
            if getattr(self, name) is not None:
                require_callable(name, getattr(self, name))

    def _oracle(self) -> Oracle:
        if isinstance(self.oracle, Oracle):
            return self.oracle
        if isinstance(self.oracle, type):
            raise TypeError(f"oracle must be an instance: write {self.oracle.__name__}(), with the parentheses")
        if callable(self.oracle):
            return UsersOracle(self.oracle)
        require_choice("oracle", self.oracle, ORACLES)
        return ORACLES[self.oracle]()

    @property
    def may_pause(self) -> bool:  # type: ignore[override]
        return isinstance(self._oracle(), oracles.Forward)

    def constraints(self, problem: VariationalInequality) -> Constraints:
        return ByCuts(feasible=True)

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        if self.project is False and (problem.nonsmooth or without_projection(problem.feasible_set) is None):
            return f"with project=False it needs cuts without a projection, and {problem.feasible_set!r} has none"
        return super().why_unsupported(problem) or self._oracle().why_unsupported(problem)

    def posed(self, problem: VariationalInequality) -> VariationalInequality:
        as_published = self.project is None and isinstance(self._oracle(), oracles.Forward)
        if not (as_published or self.project is False) or (C := without_projection(problem.feasible_set)) is None:
            return problem
        posed = problem.replaced(feasible_set=C)
        if as_published:
            try:
                Relaxation(posed).feasible(problem.space.zero())
            except NoSlaterPointError:
                return problem
        return posed

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        relaxation = Relaxation(problem, max(self.memory, 50))
        relaxation.feasible(relaxation.simple.project(start))  # so that a missing Slater point is reported as that
        search, x = self._oracle().search(relaxation), start
        # The paper's oracles get the paper's cuts alone.
        anchor = Anchor(start, self.memory, relaxation.simple if isinstance(self._oracle(), oracles.CutPool) else None)
        held: list[bool] = []
        try:
            for k in itertools.count():
                probe = search(x, k)
                if self.gap_bound is not None:
                    needed = self.sigma * self.gap_bound(x) - (self.allowance(k) if self.allowance else 0.0)
                    held.append(bool(max(probe.separation(x), 0) >= needed - 1e-12 * probe.v.norm() * x.norm()))
                witness = probe.witness or Iterate(probe.y, probe.v)
                details = {"oracle_condition": held.copy()} if self.gap_bound else None
                yield Iterate(x, None, None, relaxation.take_rounds(), witness, details)
                x = anchor.project(cuts_of(problem.feasible_set).cuts_at(x), probe.cuts)
                # Steps that shrink can set the iterate moving again, after a pause as long as the run so far.
                resting = self.may_pause and anchor.still < max(MIN_PAUSE, 0.75 * k)
                if anchor.frozen and not resting and not problem.run.is_fixed:
                    break
        except NoCommonPointError:
            return anchor.EMPTY
        return self.stall_reason
