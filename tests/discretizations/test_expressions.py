"""Tracing, derivatives and enclosures, against the functions themselves on plain numbers."""

import itertools
import math

import numpy as np
import pytest
from scipy import interpolate, special

import hilbertvi as hv
from hilbertvi.discretizations.expressions.calculus import partials
from hilbertvi.discretizations.expressions.enclosing import Enclosing
from hilbertvi.discretizations.expressions.enclosure import Enclosure
from hilbertvi.discretizations.expressions.expression import ZERO, Input
from hilbertvi.discretizations.expressions.program import Program
from hilbertvi.discretizations.expressions.tracing import trace
from hilbertvi.discretizations.expressions.unbounded import mean_size

LINE, SQUARE = hv.interval_mesh(7, grading=2), hv.rectangle_mesh(4, grading=1.5)


def masked(x):
    y, right = np.zeros_like(x[0]), x[0] > 0.4
    y[right] = np.sin(x[1][right])
    return y


def bump(x):
    r = np.hypot(x[0] - 0.5, x[1] - 0.5) / 0.3
    return np.where(r < 1, np.exp(-1 / (1 - r**2)), 0)


SPECIAL = "erf erfc expit gamma gammaln j0 j1 i0 k0 ndtr logit exp1"
ELEMENTARY = "tan tanh cosh sinh arcsin arccos arctan arctanh arcsinh cbrt log log1p expm1 sqrt reciprocal exp cos"
UFUNCS = [getattr(special, name) for name in SPECIAL.split()] + [getattr(np, name) for name in ELEMENTARY.split()]
FUNCTIONS = [
    *(lambda x, g=g: g(0.5 * x[0] + 0.4 * x[1] ** 2 + 0.01) for g in UFUNCS),
    masked,
    bump,
    lambda x: np.linalg.norm(x - np.array([0.5, 0.5])),
    lambda x: np.einsum("in,in->n", x[:, None].reshape(2, -1), x[:, None].reshape(2, -1)),
    lambda x: np.array([1, 2]) @ x,
    lambda x: np.where(np.abs(x - 0.5).max(axis=0) < 0.25, x[0], 0),
    lambda x: np.arctan2(x[1] - 0.5, x[0] - 0.5),
    lambda x: ((x[0] > 0.2) & (x[1] < 0.7) | (x[0] > 0.9)) * 1.0,
    lambda x: x[1] if x[0] < 0.3 else max(x[0], 0.6) ** 2,
    lambda x: np.interp(x[0] * x[1], [0.1, 0.3, 0.4, 0.8], [1, 3, -1, 0]),
    lambda x: np.piecewise(x[0], [x[0] < 0.3, x[0] > 0.6], [np.sin, lambda s: s * s, 4]),
    lambda x: np.select([x[0] < 0.2, x[1] < 0.5], [x[0], 2 * x[1]], -1),
    lambda x: np.polynomial.Chebyshev([1, 2, 3, 4])(x[0]) * np.clip(x[1], 0.2, 0.7),
    lambda x: (7 * x[0]) % 1 + np.sinc(5 * x[1]) + np.sign(x[0] - x[1]),
    lambda x: x[0] ** x[1] + 2 ** x[0] + np.logaddexp(9 * x[0], 3),
]


def on_triangles(corners, order):
    return {
        Input("argument", i): Enclosure.of_coordinate(own, own - own.mean(0), order) for i, own in enumerate(corners)
    }


@pytest.mark.parametrize("i", range(len(FUNCTIONS)))
def test_values_slopes_and_enclosures_of_traced_functions(i):
    f, rng = FUNCTIONS[i], np.random.default_rng(i)
    (expression,) = trace(f, (2,)).entries
    assert "opaque" not in expression.kinds
    run = lambda g, points: np.broadcast_to(Program([g])(lambda x: points[x.component])[0], points.shape[1:])
    points, step = rng.uniform(0.1, 0.9, (2, 20)), np.array([[1e-6], [0]])
    with np.errstate(all="ignore"):
        plain = lambda points: np.array([np.ravel(f(p if f is not masked else p[:, None]))[0] for p in points.T])
        assert run(expression, points) == pytest.approx(plain(points), rel=1e-12, abs=1e-14)
        slopes = run(partials(expression, "argument").get(Input("argument", 0), ZERO), points)
        assert slopes == pytest.approx((plain(points + step) - plain(points - step)) / 2e-6, rel=1e-5, abs=1e-7)

    corners = rng.uniform(0.1, 0.9, (2, 1, 200)) + 10 ** rng.uniform(-3, -1, 200) * rng.uniform(-1, 1, (2, 3, 200))
    (found,) = Enclosing(Program([expression]), on_triangles(corners, 5)).outputs
    weights = rng.dirichlet(np.ones(3), 200)
    values = run(expression, weights @ corners)
    assert (found.low - 1e-12 <= values).all() and (values <= found.high + 1e-12).all()
    assert (np.abs(values - weights @ found.corners) <= found.slack + 1e-12).all()
    cubics = np.array([weights[:, own].prod(axis=1) for own in itertools.combinations_with_replacement(range(3), 3)]).T
    misfits = np.sqrt(((values - cubics @ np.linalg.lstsq(cubics, values)[0]) ** 2).mean(axis=0))
    assert (misfits <= found.remainder(3) + 1e-11).all()
    assert np.median(found.remainder(3)) < 1e-4


@pytest.mark.parametrize("f", [np.hypot, np.arctan2, lambda a, b: np.cbrt(a)])
def test_taylor_bounds_of_distances_and_angles_are_true_and_close(f):
    """Against divided differences, which are Taylor coefficients somewhere between their points."""
    rng, steps = np.random.default_rng(0), np.linspace(0, 1, 5)
    (expression,) = trace(lambda x: f(x[0] + x[1], 2 * x[0] - x[1]), (2,)).entries
    corners = rng.normal(size=(2, 1, 500)) + 0.1 * rng.normal(size=(2, 3, 500))
    (found,) = Enclosing(Program([expression]), on_triangles(corners, 4)).outputs
    centres = corners.mean(axis=1, keepdims=True)
    x = centres + steps[:, None, None, None] * (corners - centres)
    values = f(x[:, 0] + x[:, 1], 2 * x[:, 0] - x[:, 1])
    assert (found.low <= values + 1e-14).all() and (values <= found.high + 1e-14).all()
    assert (np.abs(values[-1] - found.corners) <= found.slack + 1e-14).all()
    for order, bound in enumerate(found.rows(4), 1):
        seen = np.abs(np.diff(values, order, axis=0)).max(axis=(0, 1)) / steps[1] ** order / math.factorial(order)
        assert (seen <= bound + 1e-12).all()
        assert np.median(bound / seen) < 10


@pytest.mark.parametrize(("power", "size"), [(0.3, 0.1), (0.45, 1e-29)])
def test_the_mean_square_of_a_pole_is_bounded(power, size):
    (expression,) = trace(lambda t: t**-power, (1,)).entries
    inputs = on_triangles(np.array([[[0], [size]]]), 12)
    assert Enclosing(Program([expression]), inputs).outputs[0].remainder(11) == np.inf
    assert 1 <= mean_size(expression, inputs, 1, 2) / (size**-power / math.sqrt(1 - 2 * power)) <= 3


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[0] - x[0].mean(),
        lambda x: x[0] * x[:, :].mean(),
        lambda x: np.cumsum(x[0]),
        lambda x: x[0] - x[0][0],
        lambda x: np.roll(x[0], 1),
        lambda x: x[0] / x[0].max(),
        lambda x: interpolate.interp1d([0, 1], [0, 2])(x[0]) - x[0].mean(),
    ],
)
def test_a_function_that_mixes_its_points_is_refused(f):
    with pytest.raises(ValueError, match="depends on the other points"):
        hv.H1(SQUARE).interpolate(f)


@pytest.mark.parametrize("f", [math.exp, interpolate.CubicSpline(t := np.linspace(0, 1, 999), np.exp(t))])
def test_an_opaque_function_is_sampled(f):
    assert hv.L2(LINE).integrate(f) == pytest.approx(math.e - 1, rel=1e-10)


def test_a_function_is_traced_anew_if_what_it_reads_has_changed(tmp_path):
    H, factor, table = hv.L2(LINE), 1.0, np.ones(1)
    np.savetxt(path := tmp_path / "k.txt", [1.0])
    functions = lambda t: factor * t, lambda t: table[0] * t, lambda t: np.loadtxt(path) * t
    assert [H.integrate(f) for f in functions] == pytest.approx([0.5] * 3)
    factor = table[0] = 4.0
    np.savetxt(path, [4.0])
    assert [H.integrate(f) for f in functions] == pytest.approx([2] * 3)
