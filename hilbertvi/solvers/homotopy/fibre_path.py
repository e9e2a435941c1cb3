"""The predictor-corrector of Sun's paper."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.homotopy import bundle
from hilbertvi.solvers.homotopy.costs import Costs, Work
from hilbertvi.solvers.homotopy.curve import Curve
from hilbertvi.solvers.homotopy.path_following import OnCharts, inside
from hilbertvi.solvers.method import Iterate
from hilbertvi.spaces.sets.abilities import chart_of
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, present, require_between, require_choice, require_positive

MAX_CORRECTIONS = 100
NARROWEST_GAP = 1e-12
MAX_FAILURES = 200


@dataclass(frozen=True, kw_only=True, repr=False)
class BundlePathFollowing(OnCharts):
    """Shrinks the barrier by a fixed factor, and jumps along the fibre where the corrector fails.

    It treats one `Simplex` or `ConvexHull`, and needs about ten times the Jacobians of `PathFollowing`.
    Its constants suit an F of order one.

    Parameters
    ----------
    corrector
        ``"kkt"`` or ``"barrier"``.
    decrease
        η: each step multiplies the barrier by 1 − η.
    gap
        The path ends below this gap. The paper's is 1e-5. If `tol` asks for more, Newton's method on the
        support finishes, and ``details["jacobians_to_gap"]`` leaves out its Jacobians.

    References
    ----------
    H. Sun, A path-following framework on fiber bundle for variational inequalities, arXiv:2606.00778.
    """

    corrector: str = "kkt"
    decrease: float = 0.1
    gap: float = 1e-12

    assumes = "F is smooth on the set; there may be other solutions"

    def __post_init__(self) -> None:
        require_choice("corrector", self.corrector, ("kkt", "barrier"))
        require_between("decrease", self.decrease, 0, 1)
        require_positive("gap", self.gap)

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        chart = chart_of(problem.feasible_set, 1.0)
        if chart is None or len(chart.masses) > 1 or np.any(chart.artificial):
            return "it treats one Simplex or ConvexHull"
        return super().why_unsupported(problem)

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        costs = Costs(problem.operator, present(chart_of(problem.feasible_set, 1.0)), Work(jumps=0))
        sigma = costs.chart.normalized(costs.chart.locate(start))
        sigma = sigma if (sigma > 0).all() else inside(costs.chart, start)
        gaps, end = [self.gap], (sigma, 1000 * sigma)
        finishes = problem.run.estimates_error
        # At a wide gap the support can still be wrong, and then Newton's method fails. So the path goes on.
        while finishes and gaps[-1] > NARROWEST_GAP:
            gaps.append(max(gaps[-1] / 1000, NARROWEST_GAP))
        for gap in gaps:
            if (reached := (yield from self._follow(costs, *end, gap))) is None:
                return "the path was lost: no jump along the fibre lets the corrector converge"
            end = reached
            if finishes:
                yield from map(costs.iterate, Curve(costs, costs.chart.center).refine(end[0]))
        return f"the gap is below {self.gap:g}, where this method was told to stop"

    def _follow(
        self, costs: Costs, sigma: Array, mu: Array, gap: float
    ) -> Generator[Iterate, None, tuple[Array, Array] | None]:
        """Returns σ and μ at the first point within the gap, or None if the path is lost."""
        floor, boldness, failures = gap / (len(sigma) + 1), 0.0, 0
        value = costs(sigma)
        J = bundle.jacobian(sigma, value, costs.jacobian(sigma, value))
        while bundle.gap(sigma, value) >= gap:
            smaller = np.maximum((1 - self.decrease) * mu, floor)
            change = (smaller - mu) / sigma
            move = np.linalg.solve(J + mu.sum() * np.eye(len(mu)), change - sigma @ change)
            guess = softmax(np.log(sigma) + move / max(1.0, float(np.linalg.norm(move))))
            if (found := self._corrected(costs, guess, smaller, min(1e-9, floor))) is not None:
                (sigma, value, latest), mu = found, smaller
                J, boldness, failures = J if latest is None else latest, (1 - self.decrease) * boldness, 0
                if bundle.gap(sigma, value) < gap == self.gap:
                    costs.work.jacobians_to_gap = costs.work.jacobians
                yield costs.iterate(sigma)
                continue
            if (failures := failures + 1) > MAX_FAILURES:
                return None
            boldness += 1
            mu = mu + 0.1 * boldness * mu.sum() * sigma
            costs.work.jumps = present(costs.work.jumps) + 1
        if gap == self.gap:
            costs.work.jacobians_to_gap = costs.work.jacobians
        return sigma, mu

    def _corrected(self, costs: Costs, sigma: Array, mu: Array, tolerance: float) -> tuple[Array, Array, Any] | None:
        """Also gives its last J, if it took one, for the next prediction."""
        n, J = len(mu), None
        for _ in range(MAX_CORRECTIONS):
            value = costs(sigma)
            residual = bundle.equation(sigma, value, mu)
            if (size := float(np.linalg.norm(residual))) < max(tolerance, 1e-15 * (mu.sum() + np.abs(value).max())):
                return sigma, value, J
            J = bundle.jacobian(sigma, value, costs.jacobian(sigma, value))
            full, weights, rhs = J + mu.sum() * np.eye(n), np.ones(n), residual / sigma
            if self.corrector == "barrier":
                mapped = bundle.brouwer_map(value, mu)
                weights, rhs = sigma * mapped / mu, sigma - mapped
            try:
                step = np.linalg.solve(full.T * weights @ full + min(1.0, size / n) * np.eye(n), full.T @ rhs)
            except np.linalg.LinAlgError:
                return None
            if not ((sigma := softmax(np.log(sigma) - step)) > 1e-300).all():
                return None
        return None
