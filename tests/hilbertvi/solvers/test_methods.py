import numpy as np
import pytest
from hypothesis import given
from support import Polynomials, monotone_operator, seeds, weighted_space

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

METHODS = [
    hv.ProjectedGradient(),
    hv.Extragradient(),
    hv.ForwardBackwardForward(),
    hv.Newton(),
    hv.AugmentedLagrangian(),
]


@pytest.mark.parametrize("method", METHODS, ids=repr)
@given(seeds)
def test_planted_solutions(method, seed):
    rng = np.random.default_rng(seed)
    H = weighted_space(6, rng)
    A, z = monotone_operator(H, rng, modulus=1), 2 * H.random(rng)
    C = [hv.Box(H, -0.5, 0.5), hv.Ball(H), hv.Polyhedron([H.random(rng) for _ in range(3)], [1, 1, 1])][seed % 3]
    solution = C.project(z)
    result = hv.solve(hv.VariationalInequality(A - (A(solution) + z - solution), C), method, tol=1e-10)
    assert (result.solution - solution).norm() < 1e-7


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_polynomials_in_dictionaries(method):
    P = Polynomials()
    one, t, solution = P.of(1), P.of(0, 1), P.of(0, 0, 5**0.5)
    G = lambda p: (1 + p.inner(p)) * p + p.inner(one) * t - p.inner(t) * one
    result = hv.solve(hv.VariationalInequality(lambda p: G(p) - G(solution) - 2 * solution, hv.Ball(P)), method)
    assert (result.solution - solution).norm() < 1e-6
    assert result.multipliers == pytest.approx(2, rel=1e-5)


def test_augmented_lagrangian_on_polynomials():
    # The polynomial nearest t with mean at most 1/5.
    P, R = Polynomials(), hv.Euclidean(1)
    C = hv.Preimage(hv.LowRank([R.vector([1])], [P.of(1)]), hv.Box(R, upper=0.2))
    result = hv.solve(hv.VariationalInequality(lambda p: p - P.of(0, 1), C))
    assert (result.method, result.certificate) == (hv.AugmentedLagrangian(), "kkt")
    assert (result.solution - P.of(-0.3, 1)).norm() < 1e-7
    assert result.multipliers.coefficients == pytest.approx([0.3])


@pytest.mark.parametrize("cells", [16, 256])
@pytest.mark.parametrize("grading", [1, 2])
def test_a_given_step_is_used_as_it_is(cells, grading):
    problem = PROBLEMS["integral-operator"].build(hv.interval_mesh(cells, grading=grading))
    assert 241 <= hv.solve(problem, hv.Extragradient(step=1), tol=0, atol=1e-8).iterations <= 245


@pytest.mark.parametrize("name", ["integral-operator", "unit-ball"])
def test_counts_do_not_depend_on_a_graded_mesh(name):
    problems = [PROBLEMS[name].build(hv.interval_mesh(n, grading=2)) for n in (64, 4096)]
    counts = [hv.solve(problem, hv.Extragradient()).iterations for problem in problems]
    assert max(counts) <= 1.1 * min(counts)


@pytest.mark.parametrize("method", [None, hv.AugmentedLagrangian()], ids=repr)
@pytest.mark.parametrize("rho", [0.05, 0.01])
def test_volterra_from_a_plain_lambda_takes_little_work(method, rho):
    entry = PROBLEMS["volterra"]
    for cells in (256, 4096):
        problem = entry.build(hv.interval_mesh(cells, grading=2), rho=rho)
        result = hv.solve(hv.VariationalInequality(problem.operator.__call__, problem.feasible_set), method)
        assert result.evaluations < 270
        assert result.solution.l2_error(entry.solution(rho=rho)) < 8 / cells


@pytest.mark.parametrize("method", [hv.Extragradient(), hv.ForwardBackwardForward(), hv.Newton()], ids=repr)
def test_a_rotation(method):
    H = hv.Euclidean(2)
    F = hv.MatrixOperator(H, H, action=[[0, 1], [-1, 0]]) - H.vector([0.2, 0.3])
    assert hv.solve(hv.VariationalInequality(F, hv.Ball(H)), method).solution.coefficients == pytest.approx([-0.3, 0.2])


def test_newton_is_globalised():
    # From here the plain method diverges on arctan.
    H = hv.Euclidean(3)
    problem = hv.VariationalInequality(lambda x: H.vector(np.arctan(x.coefficients - 1)), H)
    assert hv.solve(problem, hv.Newton(), start=[30, -8, 4]).solution.coefficients == pytest.approx([1, 1, 1])


def test_minimization_of_rosenbrock_with_a_bound():
    from scipy.optimize import rosen, rosen_der

    H = hv.Euclidean(2, gram=[1, 5])
    C = hv.Box(H, upper=[0.5, np.inf])
    problem = hv.Minimization(lambda x: rosen(x.coefficients), lambda x: H.riesz(rosen_der(x.coefficients)), C)
    result = hv.solve(problem, start=[-1.2, 1])
    assert result.solution.coefficients == pytest.approx([0.5, 0.25])
    assert result.objective == pytest.approx(0.25)


@pytest.mark.parametrize(
    "method", ["golden-ratio", "lbfgs", "projected-gradient", "accelerated-gradient", "extragradient"]
)
@pytest.mark.parametrize("height", [20, 40])
def test_a_step_grows_again_after_a_steep_start(method, height):
    H = hv.Euclidean(3)
    objective, gradient = lambda x: np.cosh(x.coefficients - 1).sum(), lambda x: H.vector(np.sinh(x.coefficients - 1))
    result = hv.solve(hv.Minimization(objective, gradient, H), method, start=[height, 0, -3], max_iterations=1000)
    assert result.solution.coefficients == pytest.approx([1, 1, 1])
