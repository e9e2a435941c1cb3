"""The same problem in other units has the same answer, on a mesh of scattered points."""

import numpy as np
import pytest
import ufl
from scipy.spatial import Delaunay
from ufl import dx, grad, inner

import hilbertvi as hv

GRID = hv.rectangle_mesh(9).points
IS_INSIDE = ((GRID > 0) & (GRID < 1)).all(axis=1, keepdims=True)
POINTS = GRID + IS_INSIDE * np.random.default_rng(0).uniform(-0.03, 0.03, GRID.shape)
CELLS = Delaunay(POINTS).simplices


def square(side):
    return hv.Mesh(side * POINTS, CELLS)


def torsion(side=1, size=1, stiffness=1):
    V = hv.H1(square(side))
    G, F = hv.Gradient(V), hv.EllipticOperator(V, stiffness) - stiffness * size / side**2 * (V.load(9) + V.load(1))
    C = hv.Intersection(hv.Box(V, fixed={True: 0}), hv.Preimage(G, hv.PointwiseBall(G.codomain, size / side)))
    return hv.solve(hv.VariationalInequality(F, C)).solution.coefficients / size


def sagging_beam(side=1, size=1, stiffness=1):
    V = hv.H1(square(side), components=2)
    F = hv.Elasticity(V, stiffness, 0.3) - V.load([0, -stiffness * size / side**2])
    C = hv.Contact(V, lambda x: x[1] < 1e-9 * side, gap=size / 2, fixed={lambda x: x[0] < 1e-9 * side: [0, 0]})
    return hv.solve(hv.VariationalInequality(F, C)).solution.coefficients / size


def quartic_energy(side=1, size=1, stiffness=1):
    V = hv.H1(square(side))
    J = hv.Functional(V, lambda u: stiffness * (((side / size) ** 2 * inner(grad(u), grad(u))) ** 2 - u / size) * dx)
    result = hv.solve(hv.Minimization(J, J.gradient, hv.Box(V, fixed={True: 0})))
    assert result.iterations <= 15
    return result.solution.coefficients / size


def bounded_state(side=1, size=1, stiffness=1):
    V, U = hv.H1(square(side), dirichlet=True), hv.L2(square(side))
    A, cost = hv.EllipticOperator(V, stiffness), 1e-4 * side**4 / stiffness**2
    problem = hv.OptimalControl(A, U, size, cost=cost, state_bounds=hv.Box(V, upper=0.3 * size))
    return hv.solve(problem).solution.coefficients * side**2 / stiffness / size


def radiation(side=1, size=1, stiffness=1):
    """The state is the excess over the ambient temperature, so near zero it is lost in the rounding of that."""
    unit = stiffness * size / side**2

    def equation(y, u, v):
        loss = stiffness * size / side * ((1 + y / size) ** 4 - 1) * v * ufl.ds
        return (stiffness * inner(grad(y), grad(v)) - u * v) * dx + loss

    cost = lambda y, u: ((y / size - 0.5) ** 2 + 1e-4 * (u / unit) ** 2) * dx
    problem = hv.ControlProblem(hv.H1(square(side)), hv.Box(hv.L2(square(side)), 0, 30 * unit), equation, cost)
    return hv.solve(problem).solution.coefficients / unit


def cubic_cooling(side=1, size=1, stiffness=1):
    V = hv.H1(square(side))
    A = hv.EllipticOperator(V, side**2 / 10) + hv.PointwiseOperator(V, lambda u: size * (u / size) ** 3)
    problem = hv.ParabolicControl(A, hv.Box(hv.L2(V.mesh), 0, 2 * size), size, [0, 0.5, 1], cost=0.01)
    return hv.solve(problem).solution.coefficients / size


@pytest.mark.parametrize("solved", [torsion, sagging_beam, quartic_energy, bounded_state, radiation, cubic_cooling])
def test_nanometres_and_gigapascals(solved):
    plain = solved()
    for side in 1e-6, 1e-9:
        assert solved(side, 1e-9, 1e11) == pytest.approx(plain, abs=1e-5 * np.abs(plain).max())


@pytest.mark.parametrize(("length", "force", "price"), [(1e-9, 1, 1), (1, 1, 1e14), (1e-12, 1e6, 1e25)])
def test_bryson_and_denhams_problem(length, force, price):
    problem = hv.ODEControl(
        lambda t, x, u: [length * x[1], u / force],
        [0, 1],
        hv.L2(hv.interval_mesh(30), 1),
        lambda t, x, u: price * (u / force) ** 2 / 2,
        state_bounds=(None, [length / 9, None]),
        final_state=[0, -1],
    )
    assert hv.solve(problem).objective == pytest.approx(4 * price, rel=1e-6)


@pytest.mark.parametrize(
    ("g", "slope", "at"),
    [
        (lambda u: np.exp(u - 1e5), 1.0, 1e5),
        (lambda u: u + 1e18 * u**3, 1.0, 0.0),
        (lambda u: np.exp(u) - 1 - u + 1e-2 * u, 1e-2, 0.0),
        (lambda u: np.log(1 - u), -1e7, 1 - 1e-7),
    ],
    ids=["offset", "tiny scale", "cancellation", "singularity"],
)
def test_slopes_by_differences_find_their_own_scale(g, slope, at):
    H = hv.L2(hv.interval_mesh(2))
    with np.errstate(invalid="ignore"):
        found = hv.PointwiseOperator(H, g).derivative(H.interpolate(at))(H.interpolate(1))
    assert found.coefficients == pytest.approx(slope, rel=1e-6)


def test_a_large_constant_hides_no_jump_from_an_integral():
    H = hv.L2(square(1))
    warm = H.project(lambda x: 300 + (x[0] + 0.3 * x[1] < 0.61))
    assert H.integrate(warm) - 300 == pytest.approx(0.46, abs=300e-7)
