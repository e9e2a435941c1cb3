"""Norms and projections of vectors that are huge or tiny."""

import numpy as np
import pytest

import hilbertvi as hv

PLANE, LINEARS = hv.Euclidean(2), hv.L2(hv.interval_mesh(64, grading=2), 1, continuous=True)


@pytest.mark.parametrize("size", [1e-300, 1e-170, 1e160, 1e300])
def test_norms(size):
    assert PLANE.vector([3 * size, 4 * size]).norm() == pytest.approx(5 * size, rel=1e-11, abs=0)
    assert LINEARS.interpolate(size).norm() == pytest.approx(size, rel=1e-11, abs=0)


@pytest.mark.parametrize("size", [1e12, 1e160])
def test_a_ball(size):
    assert hv.Ball(PLANE).project(PLANE.vector([3 * size, 4 * size])).coefficients == pytest.approx([0.6, 0.8])


@pytest.mark.parametrize("size", [1e8, 1e12])
def test_a_half_space(size):
    assert hv.HalfSpace(PLANE.vector([1, 0]), 0.3).project(PLANE.vector([size, 1])).coefficients == pytest.approx(
        [0.3, 1]
    )


@pytest.mark.parametrize("size", [1e8, 1e12, 1e16])
@pytest.mark.parametrize("space", [LINEARS, hv.L2(LINEARS.mesh)], ids=repr)
def test_a_constant_onto_the_densities(size, space):
    assert hv.Simplex(space).project(space.interpolate(size)).coefficients == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("size", [1e8, 1e12])
def test_a_constant_onto_a_box_and_a_plane(size):
    C = hv.Intersection(hv.Box(LINEARS, lower=0), hv.Hyperplane(LINEARS.interpolate(1), 1))
    assert LINEARS.integrate(C.project(LINEARS.interpolate(size))) == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize("width", [1e-9, 1e-6])
def test_the_product_of_h1_on_a_tiny_domain(width):
    V = hv.H1(hv.interval_mesh(32, (0, width), grading=2))
    one, ramp = V.interpolate(1), V.interpolate(lambda t: t / width)
    assert (one.norm() ** 2, one.inner(ramp), ramp.norm() ** 2) == pytest.approx(
        (width, width / 2, 1 / width), rel=1e-11, abs=0
    )
    assert V.load(1).coefficients == pytest.approx(np.ones(V.dim))
