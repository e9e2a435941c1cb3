"""What abstract vectors cost: extragradient with a fixed step on a box."""

import numpy as np
from case import Case

STEP, TOLERANCE = 0.4, 1e-8


def data(n):
    t = np.linspace(0, 1, n)
    return 0.2 + 1.8 * t, 2 * np.sin(40 * t)


def ours(n):
    import hilbertvi as hv

    (d, b), H = data(n), hv.Euclidean(n)
    problem = hv.VariationalInequality(lambda x: H.vector(d * x.coefficients - b), hv.Box(H, -1, 1))
    return hv.solve(problem, hv.Extragradient(STEP), tol=0, atol=TOLERANCE * n**0.5).solution.coefficients


def bare(n):
    (d, b), x = data(n), np.zeros(n)
    F = lambda x: d * x - b
    while np.linalg.norm(x - (x - (value := F(x))).clip(-1, 1)) > TOLERANCE * n**0.5:
        x = (x - STEP * F((x - STEP * value).clip(-1, 1))).clip(-1, 1)
    return x


def with_odl(n):
    import odl

    H = odl.rn(n)
    (d, b), x, P = map(H.element, data(n)), H.zero(), odl.functionals.IndicatorBox(H, -1, 1).proximal(1)
    F = lambda x: d * x - b
    while (x - P(x - (value := F(x)))).norm() > TOLERANCE * n**0.5:
        x = P(x - STEP * F(P(x - STEP * value)))
    return x.asarray()


def error(n, x):
    d, b = data(n)
    return np.linalg.norm(x - (b / d).clip(-1, 1)) / (5 * TOLERANCE * n**0.5)


CASES = [
    Case("extragradient, 10⁶", 10**6, 10, {"hilbertvi": ours, "NumPy": bare}, error, [(("NumPy",), 1.15)]),
    Case(
        "extragradient, 100",
        100,
        100,
        {"hilbertvi": ours, "NumPy": bare, "ODL": with_odl},
        error,
        [(("NumPy", "ODL"), 3)],
    ),
]
