"""Traffic on a grid of two-way roads, with one vector of link flows for each origin."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import hilbertvi as hv


class Network:
    """A link costs t(1 + 0.15(v/c)⁴). With `interaction`, v includes that share of the flow on the next link."""

    def __init__(self, side, seed, interaction=0.0):
        rng, self.nodes = np.random.default_rng(seed), side * side
        number = np.arange(self.nodes).reshape(side, side)
        ends = [
            np.append(a.ravel(), b.ravel()) for a, b in ((number[:, :-1], number[:-1]), (number[:, 1:], number[1:]))
        ]
        self.tails, self.heads = np.append(*ends), np.append(*ends[::-1])
        self.links = len(self.tails)
        self.times, self.capacities = rng.uniform(2, 10, self.links), rng.uniform(2000, 6000, self.links)
        self.demand = rng.uniform(50, 300, (self.nodes, self.nodes)) * (1 - np.eye(self.nodes))
        self._seen = sp.eye_array(self.links) + interaction * sp.eye_array(self.links, k=1)
        self._total = sp.kron(np.ones((1, self.nodes)), sp.eye_array(self.links), format="csr")

    def costs(self, x):
        return self.times * (1 + 0.15 * (self._seen @ (self._total @ x) / self.capacities) ** 4)

    def problem(self, with_derivative, by_origin=False):
        eye = sp.eye_array(self.nodes, format="csr")
        incidence, supply = (eye[self.heads] - eye[self.tails]).T, self.demand - np.diag(self.demand.sum(axis=1))
        if by_origin:
            C = hv.ProductSet(*(_flows(incidence, row) for row in supply))
        else:
            C = _flows(sp.kron(eye, incidence), supply.ravel())
        H = C.space

        def derivative(x):
            load = self._seen @ (self._total @ x.coefficients) / self.capacities
            slopes = sp.diags_array(0.6 * self.times * load**3 / self.capacities) @ self._seen
            return hv.MatrixOperator(H, H, form=self._total.T @ slopes @ self._total)

        F = lambda x: H.vector(np.tile(self.costs(x.coefficients), self.nodes))
        return hv.VariationalInequality(hv.Operator(H, F, derivative=derivative if with_derivative else None), C)

    def relative_gap(self, x):
        """How much dearer the flows are than shortest paths at the same costs."""
        costs = self.costs(x.coefficients)
        shortest = dijkstra(sp.csr_array((costs, (self.tails, self.heads)), (self.nodes,) * 2))
        return 1 - (shortest * self.demand).sum() / (costs @ (self._total @ x.coefficients))


def _flows(incidence, supply):
    H, Y = hv.Euclidean(incidence.shape[1]), hv.Euclidean(len(supply))
    balance = hv.Preimage(hv.MatrixOperator(H, Y, action=incidence), hv.Box(Y, supply, supply))
    return hv.Intersection(hv.Box(H, lower=0), balance)
