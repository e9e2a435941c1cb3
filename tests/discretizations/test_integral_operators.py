import numpy as np
import pytest

import hilbertvi as hv
from hilbertvi.catalogue.integral_operator import forcing, kernel

MESH = hv.interval_mesh(9, grading=2)
SPACES = [hv.L2(MESH), hv.L2(MESH, 2), hv.L2(MESH, 2, True), hv.Quadrature(MESH, 3), hv.Quadrature(MESH, 3, "lobatto")]


@pytest.mark.parametrize("H", SPACES, ids=repr)
def test_adjoints(H):
    for A in (hv.Volterra(H), hv.Volterra(H, codomain=H), hv.IntegralOperator(H, kernel)):
        assert hv.check_adjoint(A)


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_volterra_is_exact(degree):
    H = hv.L2(MESH, degree)
    K = hv.Volterra(H)
    image = K(H.project(lambda t: (degree + 1) * t**degree))
    assert image.l2_error(lambda t: t ** (degree + 1)) < 1e-14
    assert (K.adjoint(K.codomain.project(lambda t: 2 * t)) - H.project(lambda t: 1 - t**2)).norm() < 1e-13


def test_volterra_has_norm_two_over_pi():
    assert hv.Volterra(hv.L2(MESH, 3)).norm() == pytest.approx(2 / np.pi, rel=1e-9)


def test_a_smooth_kernel_compresses_on_a_mesh_too_large_for_its_matrix():
    A = hv.IntegralOperator(hv.L2(hv.interval_mesh(100_000)), kernel)
    assert A.rank <= 20
    assert A.norm() == pytest.approx(0.574179, abs=1e-6)
    assert forcing(np.array([0, 0.5, 1])) == pytest.approx([0.13175982, 0.40280204, 0.40779967], abs=1e-8)


@pytest.mark.parametrize("degree", [0, 1])
def test_a_kernel_with_a_kink_is_still_right(degree):
    H = hv.L2(MESH, degree)
    A = hv.IntegralOperator(H, np.minimum)
    assert A.rank is None
    assert (A(H.project(1)) - H.project(lambda t: t - t**2 / 2)).norm() < 1e-11


@pytest.mark.parametrize("mesh", [hv.interval_mesh(200_000), hv.rectangle_mesh(300)], ids=["1D", "2D"])
def test_a_dense_matrix_that_cannot_fit_is_refused(mesh):
    with pytest.raises(ValueError, match=r"does not compress.*GiB"):
        hv.IntegralOperator(hv.L2(mesh), lambda t, s: np.cos(1e5 * np.atleast_2d(t * s).sum(axis=0)))
