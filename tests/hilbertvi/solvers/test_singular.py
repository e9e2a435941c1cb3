"""Singular problems are solved if they have a solution, and refused if they have none."""

import numpy as np
import pytest
import ufl
from ufl import div, dx, grad, inner

import hilbertvi as hv


@pytest.mark.parametrize("mesh", [hv.interval_mesh(200, grading=2), hv.rectangle_mesh(40, grading=1.5)], ids=repr)
@pytest.mark.parametrize("level", [0, 5])
def test_a_neumann_problem_keeps_the_mean_of_its_start(mesh, level):
    V = hv.H1(mesh, 2)
    F = hv.EllipticOperator(V) - V.load(lambda x: np.pi**2 * np.cos(np.pi * x[0]))
    u = hv.solve(hv.VariationalInequality(F, V), start=level).solution
    assert u.l2_error(lambda x: level + np.cos(np.pi * x[0])) < 1e-4


def test_a_load_that_does_not_balance_is_refused():
    V = hv.H1(hv.rectangle_mesh(8))
    with pytest.raises(ValueError, match="no solution"):
        hv.solve(hv.VariationalInequality(hv.EllipticOperator(V) - V.load(lambda x: x[0] - 0.499), V))


def test_a_free_bar_that_is_pulled_at_both_ends():
    V = hv.H1(hv.rectangle_mesh(6, grading=2), components=2)
    F = hv.Elasticity(V, 2e11, 0) - V.load([1e8, 0], on="right") + V.load([1e8, 0], on="left")
    u = hv.solve(hv.VariationalInequality(F, V)).solution
    assert u([1, 0.3]) == pytest.approx([2.5e-4, 0], abs=1e-10)


@pytest.mark.parametrize("viscosity", [1, 1e-3, 1e9])
def test_enclosed_flow_under_gravity_is_at_rest(viscosity):
    mesh = hv.rectangle_mesh(12, grading=1.5)
    V = hv.H1(mesh, 2, dirichlet=True)
    W = hv.ProductSpace(V, V, hv.L2(mesh, 1, continuous=True))

    def stokes(w, test):
        u, v = (ufl.as_vector([own[0], own[1]]) for own in (w, test))
        return (viscosity * inner(grad(u), grad(v)) - w[2] * div(v) + test[2] * div(u) + v[1]) * dx

    result = hv.solve(hv.VariationalInequality(hv.WeakForm(W, stokes), W))
    assert result.solution[2].l2_error(lambda x: 0.5 - x[1]) < 1e-7
    assert result.solution[0].norm() < 1e-8 / viscosity
    assert result.stages == ("active-set-newton",)


@pytest.mark.parametrize("mesh", [hv.interval_mesh(16), hv.rectangle_mesh(8)], ids=repr)
def test_a_load_that_lifts_a_free_membrane_off_its_obstacle_has_no_solution(mesh):
    V = hv.H1(mesh)
    with pytest.warns(hv.ConvergenceWarning, match="no solution"):
        assert not hv.solve(hv.VariationalInequality(hv.EllipticOperator(V) - V.load(1), hv.Box(V, lower=0))).converged
