"""Seeded problems with awkward scales, and a natural residual that shares no code with the library."""

import warnings

import numpy as np
from scipy.optimize import lsq_linear

import hilbertvi as hv

METHODS = [
    None,
    None,
    "extragradient",
    "forward-backward-forward",
    "projected-gradient",
    "tikhonov",
    "fspa",
    "cutting-planes",
]


def verdict(seed):
    """Whether the run said converged, and by how much its true residual exceeds its tolerance."""
    rng = np.random.default_rng(seed)
    n, force, size = int(rng.integers(2, 9)), *10.0 ** rng.choice([-8, -4, 0, 0, 4, 8], 2)
    h = np.diff((np.arange(n + 1) / n) ** rng.choice([1, 2, 12 / np.log10(n)])) * rng.choice([1, 1, size])
    linear = bool(rng.integers(2))
    H = hv.L2(hv.Mesh(np.append(0, h.cumsum()), np.arange(n)[:, None] + [0, 1]), int(linear), linear)
    M = (
        np.diag(np.append(h, 0) + np.append(0, h)) / 3 + np.diag(h, 1) / 6 + np.diag(h, -1) / 6
        if linear
        else np.diag(h)
    )
    R, m = np.linalg.cholesky(M).T, len(M)
    # In orthonormal coordinates: a spectrum of up to eight orders, a skew part, and at times a negative one.
    Q, skew = np.linalg.qr(rng.standard_normal((m, m)))[0], rng.standard_normal((m, m)) * rng.integers(2)
    spectrum = np.geomspace(1, 10.0 ** -rng.choice([0, 2, 8]), m) * np.where(rng.random(m) < 0.08, -1, 1)
    A = force * R.T @ (Q * spectrum @ Q.T + (skew - skew.T) / 4) @ R
    norm, kind = lambda a: np.linalg.norm(R @ a), rng.choice(["whole", "box", "ball", "half", "sublevel"])
    z, normal = size * rng.standard_normal(m), rng.standard_normal(m)
    radius = norm(z) / 2

    def project(a):
        if kind == "box":
            weights = np.sqrt(M.diagonal())
            bounds, unit = 0.5 * size * weights, max(norm(a), 1e-300)
            return (
                unit * lsq_linear(R / weights, R @ a / unit, (-bounds / unit, bounds / unit), "bvls", 1e-15).x / weights
            )
        if kind == "half":
            return a - max(normal @ M @ a, 0) / norm(normal) ** 2 * normal
        return a if kind == "whole" else a * min(1, radius / (norm(a) or radius))

    solution = project(z)
    b = A @ solution + force * M @ (z - solution)
    C = {
        "whole": lambda: H,
        "box": lambda: hv.Box(H, -0.5 * size, 0.5 * size),
        "ball": lambda: hv.Ball(H, radius),
        "half": lambda: hv.HalfSpace(H.vector(normal), 0),
        "sublevel": lambda: hv.Sublevel(H, lambda x: x.inner(x) - radius**2, lambda x: 2 * x),
    }[kind]()
    F = hv.MatrixOperator(H, H, form=A) - H.riesz(b)
    problem, method = hv.VariationalInequality(F if rng.integers(2) else F.__call__, C), rng.choice(METHODS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hv.ConvergenceWarning)
        start = size * rng.standard_normal(m) if rng.integers(2) else None
        result = hv.solve(
            problem,
            method if kind != "sublevel" or method == "fspa" else None,
            start=start,
            tol=1e-6,
            max_iterations=300,
        )
    if not result.converged:
        return False, 0.0
    x = result.solution.coefficients
    value = np.linalg.solve(R, np.linalg.solve(R.T, A @ x - b))
    # A step of 1/force loses nothing to rounding, and the natural residual is at least min(1, force) times that one.
    balanced = norm(x - project(x - value / force)) * min(1, force)
    allowed = result.tolerance if result.certificate != "kkt" else (result.tolerance * result.scale) ** 0.5
    # The scale must be honest too: no more than F and the set can account for.
    honest = 10 * (norm(np.linalg.solve(M, b)) + force * (norm(x) + norm(z)))
    return True, max((balanced - 1e-13 * min(1, force) * norm(z)) / allowed, result.scale / honest)
