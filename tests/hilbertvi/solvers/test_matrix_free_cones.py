"""The interior-point method on an F whose derivative is no sparse form."""

import numpy as np
import pytest
import ufl
from ufl import dx, grad, inner

import hilbertvi as hv


def test_a_conductivity_is_recovered_with_total_variation():
    rng, mesh = np.random.default_rng(0), hv.rectangle_mesh(8)
    points, V, U = rng.random((2, 200)) * 0.9 + 0.05, hv.H1(mesh, dirichlet=True), hv.H1(mesh)
    equation = lambda y, u, v: (ufl.exp(u) * inner(grad(y), grad(v)) - 10 * v) * dx
    true = U.interpolate(lambda x: 1.0 * (abs(x - 0.5).max(axis=0) < 0.26))
    data = hv.ControlProblem(V, U, equation, lambda y, u: u * u * dx).state(true)(points)
    observations, term = (points, data + 0.003 * rng.standard_normal(200)), hv.TotalVariation(U, 1e-4)
    result = hv.solve(hv.ControlProblem(V, hv.Box(U, -2, 2), equation, None, observations=observations, nonsmooth=term))
    # The minimiser for a smoothed total variation has this objective.
    assert result.converged and result.objective <= 0.0010621 and result.iterations <= 35


@pytest.mark.parametrize(("cells", "units"), [(16, 1.0), (256, 1e6)])
def test_a_skew_integral_operator_meets_a_planted_solution(cells, units):
    # The total variation of an increasing u is u(1) − u(0).
    U = hv.L2(hv.interval_mesh(cells, grading=2), 1, continuous=True)
    A = 0.01 * hv.Identity(U) + hv.IntegralOperator(U, lambda t, s: 1 + t * s + 3 * (t - s))
    planted, subgradient = U.interpolate(lambda x: 1 + x[0]), U.riesz(np.eye(U.dim)[-1] - np.eye(U.dim)[0])
    F = units * (A - (A(planted) + 0.01 * subgradient))
    result = hv.solve(hv.VariationalInequality(F, U, nonsmooth=hv.TotalVariation(U, 0.01 * units)), tol=1e-6)
    assert result.converged and (result.solution - planted).norm() < 1e-4 and result.evaluations < 200


def test_a_function_is_evaluated_only_within_its_bounds():
    U = hv.L2(hv.interval_mesh(8), 1, continuous=True, lumped=True)

    def F(u):
        assert u.coefficients.min() > 0
        return U.vector(np.log(u.coefficients) + 3 + U.nodes[0] - 0.5)

    # So strong a term makes the solution a constant, at which the mean of F vanishes.
    result = hv.solve(hv.VariationalInequality(F, hv.Box(U, 0.01, 9), nonsmooth=hv.TotalVariation(U, 1)))
    assert result.converged and result.solution.coefficients == pytest.approx(np.exp(-3), rel=1e-6)
