"""F on barycentric weights, with its Jacobian. F is evaluated inside the set only."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hilbertvi.solvers.method import Iterate, NotFiniteError
from hilbertvi.spaces.sets.chart import Chart
from hilbertvi.spaces.validation import Array


@dataclass
class Work:
    """The counts of one run. Those that a method does not keep stay None."""

    jacobians: int = 0
    jumps: int | None = None
    jacobians_to_gap: int | None = None

    def details(self) -> dict[str, int]:
        return {name: count for name, count in vars(self).items() if count is not None}


class Costs:
    """F in the weights of a chart."""

    def __init__(self, F: Any, chart: Chart, work: Work) -> None:
        self._F, self.chart, self.work, self._reported = F, chart, work, work.jacobians

    def __call__(self, p: Array) -> Array:
        return _finite(self.chart.costs(self._F(self.chart.point(p))))

    def jacobian(self, p: Array, value: Array) -> Array:
        """Of the costs at the normalised weights, so that it maps each block of p itself to zero."""
        self.work.jacobians += 1
        chart, rows = self.chart, np.zeros((len(p), len(p)))
        largest = np.lexsort((-p, chart.blocks))[chart.starts]
        if self._F.derivative is not None:
            x = chart.point(p)
            J = self._F.derivative(x)
        for j in np.delete(np.arange(len(p)), largest):
            # Towards vertex j, which keeps the point in the set.
            step = 1.0 if self._F.derivative is not None else 1e-7 * max(p[j], chart.center[j])
            moved = p * (1 - step * (chart.blocks == chart.blocks[j]))
            moved[j] += step
            point = chart.point(moved)
            rows[j] = chart.costs(J(point - x)) if step == 1 else (chart.costs(self._F(point)) - value) / step
        rows[largest] = -chart.sums(rows.T * p).T / p[largest, None]
        return _finite(rows.T)

    def iterate(self, p: Array) -> Iterate:
        new, self._reported = self.work.jacobians - self._reported, self.work.jacobians
        return Iterate(self.chart.point(p), inner_iterations=new, details=self.work.details())


class SmoothedCosts(Costs):
    """The mean of the costs over Dirichlet(p/ε + 1). The random numbers are fixed, so it is one function of p."""

    def __init__(self, F: Any, chart: Chart, work: Work, epsilon: float, samples: int) -> None:
        from scipy.stats import qmc

        super().__init__(F, chart, work)
        count = int(np.ceil(np.log2(max(samples, 4 * len(chart.center)))))
        self.epsilon, self._uniform = epsilon, qmc.Sobol(len(chart.center), seed=0).random_base2(count).clip(1e-12)

    def __call__(self, p: Array) -> Array:
        from scipy.special import gammaincinv

        self._points = self.chart.normalized(gammaincinv(p / self.epsilon + 1, self._uniform))
        self._values = np.array([Costs.__call__(self, point) for point in self._points])
        return self._values.mean(axis=0)

    def jacobian(self, p: Array, value: Array) -> Array:
        """Cov(F, log ξ)/ε at the last p. The part of F that is linear in ξ is taken exactly, to spare noise."""
        self.work.jacobians += 1
        chart, points, logs = self.chart, self._points - self._points.mean(axis=0), np.log(self._points)
        linear = np.linalg.lstsq(points, self._values - value, rcond=1e-10)[0]
        rest = (self._values - value - points @ linear).T @ (logs - logs.mean(axis=0)) / (len(logs) * self.epsilon)
        full = rest + linear.T / chart.sums(p + self.epsilon)[chart.blocks]
        return full - chart.sums(full * p)[:, chart.blocks]


def _finite(values: Array) -> Array:
    if not np.isfinite(values.sum()):
        raise NotFiniteError
    return values
