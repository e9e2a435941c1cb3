import pickle

import numpy as np
import pytest

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

H = hv.Euclidean(2)
B = H.vector([1, 2])
SHIFT = hv.VariationalInequality(hv.Identity(H) - B, H)


def failed(problem, method=None, **options):
    with pytest.warns(hv.ConvergenceWarning):
        result = hv.solve(problem, method, **options)
    assert not result.converged
    return result


def test_callback_history_and_counts_agree():
    seen, calls = [], []
    problem = hv.VariationalInequality(lambda x: calls.append(x) or x - B, H)
    result = hv.solve(problem, hv.ProjectedGradient(step=0.5), callback=lambda k, x: seen.append((k, x.norm())))
    assert seen[:2] == [(0, 0), (1, pytest.approx(B.norm() / 2))]
    assert result.history == pytest.approx([B.norm() / 2**k for k in range(28)])
    assert result.evaluations == 28 < len(calls)  # the others were the certificate's


def test_a_warm_start_does_not_change_the_tolerance():
    assert hv.solve(SHIFT, start=0.999 * B).tolerance == hv.solve(SHIFT).tolerance


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("method", [None, hv.Extragradient()])
def test_units_do_not_matter(factor, method):
    problem = hv.VariationalInequality(lambda x: factor * (x - B), hv.Box(H, upper=1.5))
    assert hv.solve(problem, method, tol=1e-6).solution.coefficients == pytest.approx([1, 1.5], abs=1e-5)


def test_the_error_bound_holds():
    F = hv.Operator(H, lambda x: 0.1 * (x - B), lipschitz=0.1, strong_monotonicity=0.1)
    result = hv.solve(hv.VariationalInequality(F, H), hv.ProjectedGradient(step=1), tol=1e-3)
    assert 0 < (result.solution - B).norm() <= result.error_bound


def test_divergence_keeps_the_best_point():
    result = failed(SHIFT, hv.ProjectedGradient(step=3))
    assert (result.status, result.solution.norm()) == ("diverged", 0)


def test_a_tiny_step_is_a_stall():
    assert failed(SHIFT, hv.Extragradient(step=1e-30), start=[5, 5]).status == "stalled"


def test_the_iteration_limit():
    assert failed(SHIFT, hv.Extragradient(step=0.01), max_iterations=5).status == "iteration_limit"


@pytest.mark.parametrize("method", [None, hv.Extragradient(), hv.Extragradient(step=0.3)])
def test_values_that_are_not_finite(method):
    result = failed(hv.VariationalInequality(lambda x: x - B if x.norm() < 1 else np.nan * x, H), method)
    assert result.status == "not_finite"
    assert result.solution.norm() < 1


@pytest.mark.parametrize("method", [None, hv.Extragradient()])
def test_a_problem_without_a_solution(method):
    assert failed(hv.VariationalInequality(lambda x: B, hv.Box(H, upper=0)), method).status in ("diverged", "stalled")


def test_a_users_method_and_set():
    class Halving(hv.Method):
        def iterate(self, problem, x):
            while True:
                yield hv.Iterate(x := problem.feasible_set.project(x - 0.5 * problem.operator(x)))

    class Diagonal(hv.ConvexSet):
        def project(self, x):
            return H.vector([x.coefficients.mean()] * 2)

    for method in (Halving(), None):
        result = hv.solve(hv.VariationalInequality(SHIFT.operator, Diagonal(H)), method)
        assert result.solution.coefficients == pytest.approx([1.5, 1.5])


def test_problems_and_results_pickle_after_a_solve():
    problem = PROBLEMS["volterra"].build(hv.interval_mesh(8), degree=1)
    problem, result = pickle.loads(pickle.dumps((problem, hv.solve(problem))))
    assert problem.residual(result.solution) < 1e-8


def test_progress_bar(capsys):
    hv.solve(SHIFT, progress=True)
    assert "residual" in capsys.readouterr().err


def test_bad_input():
    with pytest.raises(TypeError, match=r"returns must be a vector.*array"):
        hv.solve(hv.VariationalInequality(lambda x: x.coefficients, H))
    with pytest.raises(ValueError, match="different space"):
        hv.solve(hv.VariationalInequality(lambda x: hv.Euclidean(3).zero(), H))
    with pytest.raises(ValueError, match="start is not finite"):
        hv.solve(SHIFT, start=[np.inf, 0])
    with pytest.raises(ValueError, match=r"unknown method.*extragradient"):
        hv.solve(SHIFT, "simplex")
    C = hv.Preimage(hv.MatrixOperator(H, H, action=[[1, 2], [0, 1]]), hv.Ball(H))
    with pytest.raises(ValueError, match=r"exact projection.*Methods that fit: AugmentedLagrangian"):
        hv.solve(hv.VariationalInequality(SHIFT.operator, C), hv.Extragradient())
