"""Mistakes in the functions that state a problem are named."""

import pytest

import hilbertvi as hv


def _distance_to_a_ramp():
    H = hv.L2(hv.interval_mesh(16, grading=2))
    u = H.project(lambda t: t)
    return H, u, lambda v: (v - u).norm() ** 2 / 2


@pytest.mark.parametrize("slip", ["partial derivatives", "sign"])
def test_a_gradient_that_does_not_fit_its_objective_is_reported(slip):
    H, u, objective = _distance_to_a_ramp()
    gradient = (lambda v: v + u) if slip == "sign" else lambda v: H.vector(H.dual(v - u))
    with pytest.warns(hv.ConvergenceWarning, match="does not fit the objective"):
        hv.solve(hv.Minimization(objective, gradient, hv.Hyperplane(H.project(1), 0)))
    assert hv.solve(hv.Minimization(objective, lambda v: v - u, hv.Hyperplane(H.project(1), 0))).objective == (
        pytest.approx(1 / 8)
    )


def test_swapped_objective_and_gradient():
    H, u, objective = _distance_to_a_ramp()
    with pytest.raises(TypeError, match="The order is"):
        hv.solve(hv.Minimization(lambda v: v - u, objective, H))


def test_a_constraint_that_returns_a_truth_value():
    H, u, _ = _distance_to_a_ramp()
    with pytest.raises(TypeError, match="not the truth"):
        hv.solve(hv.VariationalInequality(lambda v: v - u, hv.Sublevel(H, lambda v: v.inner(v) <= 1, lambda v: 2 * v)))
