"""The integral-operator problem, against a dense semismooth Newton method."""

import numpy as np
from case import Case

import hilbertvi as hv
from hilbertvi.catalogue.integral_operator import build, exact, forcing, kernel


def ours(n):
    return hv.solve(build(hv.interval_mesh(n))).solution.coefficients


def dense(n):
    """With the midpoint rule, which is the cheapest that is accurate enough."""
    t, u, before = (np.arange(n) + 0.5) / n, np.zeros(n), None
    K, f = kernel(t[:, None], t) / n, forcing(t)
    while True:
        wanted = (f - K @ u) / 0.05
        state = (wanted > 1).astype(int) - (wanted < 0)
        if np.array_equal(state, before):
            return u
        before, free, u = state, state == 0, (state > 0) * 1.0
        u[free] = np.linalg.solve(K[np.ix_(free, free)] + 0.05 * np.eye(free.sum()), (f - K @ u)[free])


def error(n, u):
    t = (np.arange(n)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5) / n
    return np.sqrt(((u[:, None] - exact()(t)) ** 2).mean()) * n / 1.01  # the best is 1.0007/n


CASES = [
    Case(
        "integral operator, 4096",
        4096,
        16,
        {"hilbertvi": ours, "dense Newton": dense},
        error,
        [(("dense Newton",), 0.05)],
    )
]
