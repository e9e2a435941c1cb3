"""Bounds on the images of integral operators."""

import numpy as np
import pytest

import hilbertvi as hv

KERNELS = {
    "fading": lambda H: hv.Volterra(H, kernel=lambda t, s: np.exp(s - t)),
    "kink": lambda H: hv.IntegralOperator(H, lambda t, s: np.minimum(t, s)),
    "smooth": lambda H: hv.IntegralOperator(H, lambda t, s: np.exp(-10 * (t - s) ** 2)),
}


def tracking(K, target=1.0):
    return 0.01 * hv.Identity(K.domain) + K.adjoint @ (K - K.codomain.project(target))


@pytest.mark.parametrize(("kernel", "degree", "grading"), [("fading", 1, 1), ("kink", 0, 2), ("smooth", 2, 2)])
def test_counts_are_flat(kernel, degree, grading):
    for cells in 30, 300:
        K = KERNELS[kernel](H := hv.L2(hv.interval_mesh(cells, grading=grading), degree))
        result = hv.solve(hv.VariationalInequality(tracking(K), hv.Preimage(K, hv.Box(H, upper=0.6))))
        assert result.converged
        assert result.iterations <= 18


def test_a_planted_solution_and_its_multipliers():
    K = KERNELS["fading"](H := hv.L2(hv.interval_mesh(60, grading=2)))
    t = H.nodes[0]
    u = H.vector(np.minimum(3 * t, 2))
    on_state, on_control = H.vector(1.0 * (abs(t - 0.4) < 0.1)), H.vector(1.0 * (3 * t > 2))
    A = hv.Identity(H) + K - K.adjoint
    F = A - (A(u) + K.adjoint(on_state) + on_control)
    ceiling = hv.Box(H, upper=2 + K(u).coefficients - on_state.coefficients)
    result = hv.solve(
        hv.VariationalInequality(F, hv.Intersection(hv.Preimage(K + H.project(1), ceiling), hv.Box(H, 0, 2)))
    )
    for found, planted in zip([result.solution, *result.multipliers], [u, on_state, on_control], strict=True):
        assert (found - planted).norm() < 1e-5


def test_a_start_that_solves_has_multipliers():
    K = KERNELS["smooth"](H := hv.L2(hv.interval_mesh(8)))
    assert (
        hv.solve(hv.VariationalInequality(tracking(K, 0.0), hv.Preimage(K, hv.Box(H, upper=1)))).multipliers.norm() == 0
    )


def test_an_empty_set_is_named():
    K = KERNELS["fading"](H := hv.L2(hv.interval_mesh(8)))
    C = hv.Intersection(hv.Box(H, 0, 1), hv.Preimage(K, hv.Box(H, lower=2)))
    with pytest.warns(hv.ConvergenceWarning, match="contradict"):
        hv.solve(hv.VariationalInequality(tracking(K), C))
