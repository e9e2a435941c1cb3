"""Path following on five of the paper's random networks, against our version of the paper's algorithm."""

import functools
import warnings

import numpy as np
from case import Case

import hilbertvi as hv
from hilbertvi.catalogue.nonmonotone import network


def solved(method, n):
    warnings.simplefilter("ignore", hv.ConvergenceWarning)
    starts = np.random.default_rng(0).dirichlet(np.ones(n), 5)
    return [
        hv.solve(network(n, seed), method, start=start, tol=0, atol=1e-6).solution for seed, start in enumerate(starts)
    ]


def error(n, points):
    values = [network(n, seed).operator(x).coefficients for seed, x in enumerate(points)]
    return max(x.coefficients @ F - F.min() for x, F in zip(points, values, strict=True)) / 1e-5


METHODS = {"hilbertvi": hv.PathFollowing(), "our version of the paper's": hv.BundlePathFollowing(gap=1e-5)}
CONTENDERS = {name: functools.partial(solved, method) for name, method in METHODS.items()}
CASES = [Case("path following, 200", 200, 3, CONTENDERS, error, [(("our version of the paper's",), 0.1)])]
