import numpy as np
import pytest
from numpy import pi

import hilbertvi as hv

CELL = hv.interval_mesh(1)


@pytest.mark.parametrize("V", [hv.L2(CELL, 200), hv.Quadrature(CELL, 200)], ids=repr)
def test_one_cell_reaches_rounding(V):
    u = V.project(np.exp)
    assert u.coefficients == pytest.approx(np.exp(V.nodes[0]), abs=1e-10)
    assert hv.Volterra(V)(u).l2_error(np.expm1) < 1e-12
    assert hv.IntegralOperator(V, lambda t, s: np.exp(t * s))(u).l2_error(lambda t: np.expm1(t + 1) / (t + 1)) < 1e-12
    assert V.interpolate(lambda x: np.cos(3 * (x - 0.3))).argmax() == pytest.approx(0.3, abs=1e-12)


def test_a_volterra_kernel_that_one_cell_of_a_low_degree_would_not_resolve():
    H = hv.L2(CELL, 64)
    image = hv.Volterra(H, kernel=lambda t, s: np.cos(5 * t * s))(H.project(1))
    assert image.l2_error(lambda t: t * np.sinc(5 * t * t / pi)) < 1e-12


def test_a_wave_that_needs_the_degree(tmp_path):
    V = hv.H1(CELL, 200, dirichlet=True)
    F = hv.EllipticOperator(V) - V.load(lambda x: (80 * pi) ** 2 * np.sin(80 * pi * x))
    u = hv.solve(hv.VariationalInequality(F, V)).solution
    assert u.l2_error(lambda x: np.sin(80 * pi * x)) < 1e-12
    hv.save(tmp_path / "u", u)
    assert (hv.load(tmp_path / "u") - u).norm() == 0


def test_only_intervals_have_them():
    with pytest.raises(ValueError, match="at most 16"):
        hv.H1(hv.rectangle_mesh(1), 17)
