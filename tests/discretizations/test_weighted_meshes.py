import math
import pickle

import numpy as np
import pytest
import ufl
from numpy import pi
from scipy import special

import hilbertvi as hv


def radius(x):
    return 2 * pi * x[0]


ROD, CYLINDER = hv.interval_mesh(8, grading=2).weighted(radius), hv.rectangle_mesh(3).weighted(radius)
CHEBYSHEV = hv.interval_mesh(5, (-1, 1)).weighted(lambda x: (1 - x[0] ** 2) ** -0.5)
GAUSSIAN = hv.interval_mesh(20, (-8, 8)).weighted(lambda x: np.exp(-(x[0] ** 2)))
BOX = hv.box_mesh(1).weighted(radius)


@pytest.mark.parametrize(
    ("mesh", "mass"), [(ROD, pi), (CYLINDER, pi), (BOX, pi), (CHEBYSHEV, pi), (GAUSSIAN, math.sqrt(pi))]
)
def test_products_carry_the_weight(mesh, mass):
    # For each of these densities, ∫x² is half of ∫1.
    for V in hv.L2(mesh, 1), hv.L2(mesh, 1, continuous=True), hv.Quadrature(mesh, 6):
        x = V.interpolate(lambda x: x[0])
        assert [x.inner(x), V.load(lambda x: x[0]).inner(x)] == pytest.approx([mass / 2] * 2, rel=1e-10)
    for V in hv.L2(mesh), hv.L2(mesh, 1, lumped=True), hv.Quadrature(mesh, rule="trapezoid"):
        assert [V.project(1).norm() ** 2, hv.L1Norm(V, 1)(V.project(1))] == pytest.approx([mass] * 2, rel=1e-10)
    x = hv.H1(mesh).interpolate(lambda x: x[0])
    assert [x.norm() ** 2, hv.TotalVariation(x.space)(x)] == pytest.approx([1.5 * mass, mass], rel=1e-10)
    assert hv.InTime(x.space, [0, 1]).zero().l2_error(lambda t, x: t * x[0]) ** 2 == pytest.approx(mass / 6)


def test_a_projection_is_right_where_the_density_is_tiny():
    assert hv.L2(GAUSSIAN, 2).project(lambda x: x**2)(7.7) == pytest.approx(7.7**2, rel=1e-9)


def test_the_boundary_carries_the_weight_and_an_axis_can_be_held():
    areas = [hv.L2(CYLINDER).integrate(1, on=part) for part in ("left", "right", "top")]
    assert areas == pytest.approx([0, 2 * pi, pi])
    V = hv.H1(CYLINDER, 2)
    cooled = hv.EllipticOperator(V) - V.load(4) + hv.WeakForm(V, lambda u, v: u * v * CYLINDER.ds("right"))
    assert hv.solve(hv.VariationalInequality(cooled, V)).solution.l2_error(lambda x: 3 - x[0] ** 2) < 1e-10
    assert (hv.H1(CYLINDER, dirichlet="left").dim, hv.H1(CHEBYSHEV, dirichlet=True).dim) == (12, 4)


def test_a_rod_heats_uniformly():
    V = hv.H1(ROD)
    assert hv.evolve(hv.EllipticOperator(V) - V.load(1), V, 0, [0, 0.5, 1])(1)([0.0, 0.5]) == pytest.approx([1, 1])


@pytest.mark.parametrize("degree", [1, 2])
def test_the_pressure_under_a_cylinder_is_for_a_unit_of_area(degree):
    W, r = hv.H1(CYLINDER, degree, components=2), ufl.SpatialCoordinate(CYLINDER)[0]
    # Young's modulus is one and Poisson's ratio zero. The last term is the hoop strain.
    energy = hv.Functional(W, lambda u: (ufl.sym(ufl.grad(u)) ** 2 + (u[0] / r) ** 2) / 2 * ufl.dx)
    floor = hv.Contact(W, "bottom", fixed={"left": [0, None], "top": [None, -0.01]})
    pressure = hv.solve(hv.VariationalInequality(energy.gradient, floor)).multipliers
    assert [pressure([x, 0]) for x in (0, 0.5, 1)] == pytest.approx([0.01] * 3)


@pytest.mark.parametrize("V", [hv.L2(ROD, 5), hv.Quadrature(ROD, 6)], ids=repr)
def test_integral_operators_integrate_in_the_measure(V):
    for K, image in (
        (hv.Volterra(V), lambda t: pi * t**2),
        (hv.Volterra(V).adjoint, lambda t: pi * (1 - t**2)),
        (hv.Volterra(V, kernel=lambda t, s: t - s), lambda t: pi * t**3 / 3),
        (hv.IntegralOperator(V, lambda t, s: t * s), lambda t: 2 * pi * t / 3),
        (hv.IntegralOperator(V, lambda t, s: abs(t - s)), lambda t: pi * (2 * t**3 / 3 - t + 2 / 3)),
    ):
        assert K(K.domain.project(1)).l2_error(image) < 1e-11


def test_a_smooth_kernel_meets_a_singular_density():
    H = hv.L2(CHEBYSHEV, 8)
    assert (
        hv.IntegralOperator(H, lambda t, s: np.exp(t * s))(H.project(1)).l2_error(lambda t: pi * special.i0(t)) < 1e-9
    )


def test_the_error_is_estimated_and_never_guaranteed():
    def build(mesh):
        V = hv.H1(mesh, dirichlet="right")
        return hv.VariationalInequality(hv.EllipticOperator(V) - V.load(4), V)

    error = hv.solve(build(ROD)).solution.h1_error(lambda r: 1 - r**2, lambda r: -2 * r)
    estimate = hv.estimate_error(lambda mesh: build(mesh.weighted(radius)), ROD.unweighted)
    assert not estimate.guaranteed and "weighted" in estimate.assumptions[-1]
    assert estimate.value == pytest.approx(error, rel=0.02)

    def with_weighted_term(mesh):
        H, weighted = hv.L2(mesh), hv.L2(mesh.weighted(radius))
        return hv.VariationalInequality(hv.Operator(H, lambda u: u + H.project(weighted.integrate(u) - 1)), H)

    assert "weighted" in hv.estimate_error(with_weighted_term, hv.interval_mesh(256)).assumptions[-1]


def test_the_weight_survives(tmp_path):
    grid = hv.rectangle_mesh(1)
    plain = hv.Mesh(grid.points, grid.cells, regions={"a": [0], "b": [1]})
    for density, mass in (
        (radius, pi),
        ({"a": 1, "b": 3}, 2),
        (hv.H1(plain).interpolate(lambda x: 1 + x[0]), 1.5),
        (lambda x: np.interp(x[0], [0, 1], [1, 3]), 2),
    ):
        mesh = plain.weighted(density)
        assert mesh != plain and mesh == plain.weighted(density) and mesh != mesh.weighted(2)
        one = hv.L2(mesh.refined().refined(marked=[0])).project(1)
        hv.save(tmp_path / "x", one)
        for copy in hv.load(tmp_path / "x"), pickle.loads(pickle.dumps(one)):
            assert copy in one.space and hv.L2(copy.space.mesh).integrate(1) == pytest.approx(mass)


def test_what_is_refused(tmp_path):
    line = hv.interval_mesh(4)
    for cause, act in (
        ("density is negative", lambda: line.weighted(lambda x: (x - 0.53) ** 2 - 1e-6)),
        ("density is negative", lambda: CYLINDER.weighted(-1)),
        ("density is zero on 2 of 4", lambda: line.weighted(lambda x: np.maximum(x - 0.5, 0))),
        ("no integral", lambda: line.weighted(lambda x: 1 / x)),
        ("density is infinite", lambda: hv.H1(CHEBYSHEV).load(1, on="right")),
        ("axis", lambda: hv.Contact(hv.H1(CYLINDER, components=2), "left")),
        ("no positive and finite weight", lambda: hv.Quadrature(ROD, 3, "lobatto")),
        ("singular to rounding", lambda: hv.L2(line.weighted(lambda x: np.exp(-300 * x)), 16).project(np.sin)),
        ("different densities", lambda: hv.Load(hv.L2(ROD.unweighted), hv.H1(ROD))),
        ("discount", lambda: hv.ODEControl(lambda t, x, u: u, 0, hv.L2(ROD), lambda t, x, u: u**2)),
        ("holds no code", lambda: hv.save(tmp_path / "x", hv.L2(line.weighted(lambda x: math.exp(x))).zero())),
    ):
        with pytest.raises((ValueError, TypeError), match=cause):
            act()
