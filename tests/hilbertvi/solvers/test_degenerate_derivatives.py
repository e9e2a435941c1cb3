"""Nonlinear problems whose derivative vanishes, or whose value fails, at the plain first guess."""

import numpy as np
import pytest
import ufl
from ufl import ds, dx, grad, inner

import hilbertvi as hv


def test_a_radiating_plate_in_kelvin():
    """A rod that conducts very well has one temperature, at which its two ends radiate what it is given."""
    V, U = hv.H1(hv.interval_mesh(9, grading=2)), hv.Euclidean(1)

    def equation(T, u, v):
        return (1e8 * inner(grad(T), grad(v)) - u[0] * v) * dx + 5.67e-8 * (T**4 - 300.0**4) * v * ds

    result = hv.solve(hv.ControlProblem(V, hv.Box(U, 0, 1e6), equation, lambda T, u: (T - 800) ** 2 * dx))
    assert result.solution.coefficients == pytest.approx(2 * 5.67e-8 * (800**4 - 300**4), rel=1e-5)


def test_a_cubic_term_alone_holds_the_state():
    V = hv.H1(hv.rectangle_mesh(4))
    A = hv.EllipticOperator(V) + hv.PointwiseOperator(V, lambda y: y**3)
    problem = hv.OptimalControl(A, hv.Box(hv.L2(V.mesh), 8, 9), 0, cost=1)
    assert problem.state(hv.solve(problem).solution).l2_error(2) < 1e-7


def test_a_shear_thickening_fluid_with_a_yield_stress():
    """The stress 4|x| is |u′|³ + 1 outside the plug, so the plug moves at (3/16)·3^(4/3)."""
    V = hv.H1(hv.interval_mesh(400, (-1, 1)), dirichlet=True)
    J = hv.Functional(V, lambda u: (inner(grad(u), grad(u)) ** 2 / 4 - 4 * u) * dx)
    result = hv.solve(hv.Minimization(J, J.gradient, V, nonsmooth=hv.TotalVariation(V, 1)))
    assert result.solution(0.0) == pytest.approx(3 / 16 * 3 ** (4 / 3), rel=1e-3)


def test_a_rubber_block_is_squeezed_by_more_than_one_cell():
    """With no Poisson effect the deformation is uniform."""
    V = hv.H1(hv.rectangle_mesh(10), components=2)

    def energy(u):
        F = ufl.Identity(2) + grad(u)
        return (inner(F, F) / 2 - ufl.ln(ufl.det(F))) * dx

    J = hv.Functional(V, energy)
    result = hv.solve(hv.Minimization(J, J.gradient, hv.Contact(V, "right", gap=-0.3, fixed={"left": [0, 0]})))
    assert result.solution.coefficients == pytest.approx(
        V.interpolate([lambda x: -0.3 * x[0], 0]).coefficients, abs=1e-7
    )


@pytest.mark.parametrize("p", [4, 10])
def test_an_even_power_over_a_step_needs_no_more_steps_on_a_finer_mesh(p):
    def count(cells):
        V = hv.H1(hv.rectangle_mesh(cells), dirichlet=True)
        J = hv.Functional(V, lambda u: (inner(grad(u), grad(u)) ** (p // 2) / p - 5 * u) * dx)
        step = lambda x: 0.8 * (np.hypot(x[0] - 0.3, x[1] - 0.3) < 0.1)
        return hv.solve(hv.Minimization(J, J.gradient, hv.Box(V, lower=step))).iterations

    assert count(48) <= 2 * count(16) <= 60


@pytest.mark.parametrize("start", [None, 0])
@pytest.mark.parametrize("size", [1, 1000])
def test_a_start_spreads_its_boundary_values(start, size):
    """A St Venant-Kirchhoff block also has equilibria with inverted cells. Its uniform state is known."""
    V, strain = hv.H1(hv.rectangle_mesh(16, ((0, size), (0, size))), components=2), -0.1

    def energy(u):
        F = ufl.Identity(2) + ufl.grad(u)
        E = (F.T * F - ufl.Identity(2)) / 2
        return (ufl.inner(E, E) + 0.75 * ufl.tr(E) ** 2) * ufl.dx

    C = hv.Box(V, fixed={"left": [0, None], "bottom": [None, 0], "top": [None, strain * size]})
    u = hv.solve(hv.VariationalInequality(hv.Functional(V, energy).gradient, C), start=start).solution
    widening = np.sqrt(1 - 1.5 / 3.5 * ((1 + strain) ** 2 - 1)) - 1
    assert u([size, size / 2]) / size == pytest.approx([widening, strain / 2])
