"""Users' functions are read as they were meant, and are integrated accurately."""

import numpy as np
import pytest

import hilbertvi as hv

SQUARE = hv.rectangle_mesh(16)


@pytest.mark.parametrize(
    ("f", "integral", "accuracy"),
    [
        (lambda x: x[0] * np.linalg.norm(x) ** 2, 5 / 12, 1e-10),
        (lambda x: x[0] * np.linalg.norm(np.array([x[0], x[1]])) ** 2, 5 / 12, 1e-10),
        (lambda x: x[0] * sum(x) + 0 * np.sum(x), 7 / 12, 1e-10),
        (lambda x: x[0] * x.mean(), 7 / 24, 1e-10),
        (lambda x: np.where(np.linalg.norm(x - 0.5) < 0.05, x[0], 0), np.pi * 0.05**2 / 2, 1e-2),
        (lambda x: np.where(np.abs(x - 0.5).max() < 0.25, x[0], 0), 0.125, 1e-5),
        (lambda x: x[0] * np.all(x < 0.5), 1 / 16, 1e-5),
    ],
)
def test_a_function_of_one_point_that_accepts_arrays(f, integral, accuracy):
    assert hv.L2(SQUARE).integrate(f) == pytest.approx(integral, rel=accuracy)


def test_such_functions_as_fields_and_in_pointwise():
    V = hv.H1(SQUARE)
    one, ramp = V.project(1), V.interpolate(lambda x: x[0])
    wind = hv.EllipticOperator(V, 0, lambda x: x * np.linalg.norm(x) ** 2)
    assert wind(ramp).inner(one) == pytest.approx(5 / 12)
    assert V.integrate(hv.pointwise(lambda u: u * np.linalg.norm(u), ramp)) == pytest.approx(1 / 3)


def test_a_vectorised_function_is_given_its_points_in_bulk():
    sizes = []

    def f(x):
        sizes.append(x.shape[1])
        assert np.all(x >= 0)
        x *= 2
        return np.linalg.norm(x, axis=0) ** 2

    assert hv.L2(hv.rectangle_mesh(128)).integrate(f) == pytest.approx(8 / 3)
    assert len(sizes) < sum(sizes) / 1000


def test_masked_arrays():
    H, masked = hv.Euclidean(2), np.ma.array([1, 2], mask=[False, True])
    assert hv.Box(H, upper=masked).project(H.vector([5, 5])).coefficients.tolist() == [1, 5]
    with pytest.raises(ValueError, match="masked"):
        H.vector(masked)
    with pytest.raises(ValueError, match="masked"):
        hv.L2(SQUARE).integrate(lambda x: np.ma.masked_less(x[0], 0.5))


def test_points_as_rows_and_vectors_as_arrays():
    u = hv.H1(SQUARE).interpolate(lambda x: x[0])
    with pytest.warns(UserWarning, match="rows or columns"):
        u([(0.1, 0.2), (0.3, 0.4)])
    with pytest.raises(TypeError, match="coefficients"):
        np.array(u)
    assert np.array([u, u], dtype=object)[1] is u


def test_a_loop_variable_is_read_when_the_space_is_built():
    scale = 1.0
    V = hv.H1(hv.interval_mesh(4), stiffness=lambda x: scale)
    scale = 100.0
    assert V.interpolate(np.positive).norm() ** 2 == pytest.approx(4 / 3)


@pytest.mark.parametrize("f", [lambda x, y: x * y, lambda x: x[:, 0]])
def test_a_function_that_misreads_its_points(f):
    with pytest.raises((TypeError, IndexError), match=r"write x\[0\]"):
        hv.L2(hv.rectangle_mesh(4)).integrate(f)


@pytest.mark.parametrize("cells", [64, 100, 101, 150, 256])
def test_integrals_stay_accurate_under_refinement(cells):
    found = hv.L2(hv.rectangle_mesh(cells)).integrate(lambda x: np.exp(8 * x[0]) * np.cos(20 * x[1]))
    assert found == pytest.approx((np.exp(8) - 1) / 8 * np.sin(20) / 20, rel=2e-10)


def test_the_error_of_a_nonlinear_term_falls_on_every_mesh():
    errors = []
    for cells in (8, 16, 22, 23, 32):
        W = hv.H1(hv.rectangle_mesh(cells))
        errors.append(abs(W.integrate(hv.pointwise(np.exp, W.interpolate(lambda x: 9 * x[0]))) * 9 / np.expm1(9) - 1))
    assert errors == sorted(errors, reverse=True)
