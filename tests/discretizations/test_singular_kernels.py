"""Kernels with a kink, a jump or a weak singularity, against closed forms."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import erf, xlogy

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

MESH = hv.interval_mesh(45, grading=2)
SPACES = [hv.L2(MESH), hv.L2(MESH, 2), hv.L2(MESH, 1, True), hv.Quadrature(MESH, 2), hv.Quadrature(MESH, 3, "lobatto")]


def logarithm(t, s):
    return -np.log(np.abs(t - s))


def decaying(t, s):
    return np.exp(-np.abs(t - s))


def miss(K, image, u=1):
    expected = K.codomain.project(image)
    return (K(K.domain.project(u)) - expected).norm() / expected.norm()


@pytest.mark.parametrize("H", SPACES, ids=repr)
@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.95])
def test_abel_kernel_declared_or_not(H, alpha):
    for K in hv.Volterra(H, singularity=alpha), hv.Volterra(H, kernel=lambda t, s: (t - s) ** -alpha):
        assert miss(K, lambda t: t ** (1 - alpha) / (1 - alpha)) < 1e-8
        assert hv.check_adjoint(K)
    K = hv.IntegralOperator(H, 1, singularity=alpha)
    assert miss(K, lambda t: (t ** (1 - alpha) + (1 - t) ** (1 - alpha)) / (1 - alpha)) < 1e-8


@pytest.mark.parametrize("H", SPACES, ids=repr)
def test_logarithm(H):
    K = hv.IntegralOperator(H, logarithm)
    assert miss(K, lambda t: 1 - xlogy(t, t) - xlogy(1 - t, 1 - t)) < 1e-8
    assert hv.check_adjoint(K)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 2**20), st.floats(0.05, 0.95), st.integers(1, 90), st.integers(-6, 6))
def test_half_integral_of_a_power_on_any_mesh_in_any_units(seed, alpha, cells, exponent):
    widths = np.exp(2 * np.random.default_rng(seed).standard_normal(cells))
    length = 10.0**exponent
    points = np.append(0, np.cumsum(widths)) / widths.sum() * length
    mesh = hv.Mesh(points[:, None], np.arange(cells)[:, None] + [0, 1])
    K = hv.Volterra(hv.L2(mesh, 2), singularity=alpha)
    factor = 2 * math.gamma(1 - alpha) / math.gamma(4 - alpha)
    assert miss(K, lambda t: factor * t ** (3 - alpha), lambda t: t**2) < 1e-8


def test_norms_converge_at_their_rate():
    omega = brentq(lambda w: w * math.tan(w / 2) - 1, 0.1, 3)
    for kernel, norm in (np.minimum, 4 / np.pi**2), (decaying, 2 / (1 + omega**2)):
        errors = [norm - hv.IntegralOperator(hv.L2(hv.interval_mesh(n, grading=2)), kernel).norm() for n in (64, 256)]
        assert errors[0] / errors[1] == pytest.approx(16, rel=0.02)
        assert hv.IntegralOperator(hv.L2(MESH, 2), kernel).norm() == pytest.approx(norm, abs=1e-8)


def test_a_kink_on_a_mesh_too_large_for_its_matrix():
    assert miss(hv.IntegralOperator(hv.L2(hv.interval_mesh(60_001)), np.minimum), lambda t: t - t**2 / 2) < 1e-10


def test_a_narrow_echo_far_from_the_diagonal_is_seen():
    K = hv.Volterra(hv.L2(hv.interval_mesh(1500)), kernel=lambda t, s: 1 + np.exp(-(((t - s - 0.61) / 0.002) ** 2)))
    assert miss(K, lambda t: t + 0.001 * math.sqrt(math.pi) * (1 + erf((t - 0.61) / 0.002))) < 1e-9


@pytest.mark.parametrize("cells", [100, 1000])
def test_a_delay_that_crosses_cells(cells):
    K = hv.Volterra(hv.L2(hv.interval_mesh(cells)), kernel=lambda t, s: 1.0 * (t - s < 0.3137))
    assert miss(K, lambda t: np.minimum(t, 0.3137)) < 1e-9


def test_a_warning_bounds_the_error_of_a_sum_of_powers():
    with pytest.warns(UserWarning, match="relative") as caught:
        K = hv.Volterra(hv.L2(hv.interval_mesh(64)), kernel=lambda t, s: (t - s) ** -0.9 + (t - s) ** -0.7)
    reported = next(float(word) for word in str(caught[0].message).replace(":", "").split() if "e-0" in word)
    assert miss(K, lambda t: t**0.1 / 0.1 + t**0.3 / 0.3) < reported < 1e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kernel": 1, "singularity": 1}, "must be below 1"),
        ({"kernel": 1, "singularity": -0.5}, "zero or positive"),
        ({"kernel": lambda t, s: 1 / (t - s)}, "cannot be integrated"),
        ({"kernel": lambda t, s: np.abs(t - s) ** -0.6, "singularity": 0.6}, "cannot be integrated"),
        ({"kernel": lambda t, s: np.where(t - s > 0.5, np.nan, np.abs(t - s))}, "NaN or infinite at t"),
    ],
)
@pytest.mark.parametrize("operator", [hv.Volterra, hv.IntegralOperator])
def test_bad_kernels(operator, arguments, message):
    with pytest.raises(ValueError, match=message):
        operator(SPACES[0], **arguments)


def test_a_singularity_needs_a_line():
    with pytest.raises(ValueError, match="only on a 1D mesh"):
        hv.IntegralOperator(hv.L2(hv.rectangle_mesh(2)), 1, singularity=0.5)


@pytest.mark.parametrize("name", ["fading-memory", pytest.param("layered-contact", marks=pytest.mark.slow), "abel"])
def test_manufactured_solutions_and_their_errors(name):
    entry, errors = PROBLEMS[name], []
    for mesh in (hv.interval_mesh(n, grading=1.5) for n in (17, 68)):
        result = hv.solve(entry.build(mesh))
        errors.append(result.solution.l2_error(entry.exact()))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimate = hv.estimate_error(entry.build, mesh, result.solution)
    assert estimate.guaranteed == (name != "abel")
    assert (1 if estimate.guaranteed else 0.8) <= estimate.value / errors[1] <= 1.3


def test_counts_are_flat_with_a_logarithm():
    build = PROBLEMS["layered-contact"].build
    counts = [hv.solve(build(hv.interval_mesh(n, grading=2))).iterations for n in (256, 1024, 4096)]
    assert max(counts) <= 1.3 * min(counts)
