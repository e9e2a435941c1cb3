"""What a run counts, and that runs share nothing."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hilbertvi as hv

H = hv.L2(hv.interval_mesh(32, grading=2))
TARGET = H.project(np.cos)


def counted(F):
    calls = []
    return hv.VariationalInequality(lambda x: calls.append(x) or F(x), hv.Box(H, 0, 0.8)), calls


def test_every_call_of_a_method_is_made_and_charged():
    rng, distinct = np.random.default_rng(0), []

    class Batch(hv.Method):
        def iterate(self, problem, x):
            while True:
                samples = [problem.operator(x) for _ in range(50)]
                distinct.append(len({sample.norm() for sample in samples}))
                yield hv.Iterate(x := x - sum(samples) / 50)

    problem, calls = counted(lambda x: x - TARGET + 0.1 * H.random(rng))
    result = hv.solve(problem, Batch(), iterations=3, tol=0)
    assert (distinct, result.evaluations) == ([50] * 3, 150)
    assert len(calls) == result.evaluations + result.extra_evaluations


@pytest.mark.parametrize("method", ["newton", "extragradient", "golden-ratio", "cutting-planes"])
@pytest.mark.parametrize("max_iterations", [1, 1000])
def test_the_drivers_own_calls_are_few_and_are_reported(method, max_iterations):
    problem, calls = counted(lambda x: (1 + x.inner(x)) * x - 1.5 * TARGET)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hv.ConvergenceWarning)
        result = hv.solve(problem, method, max_iterations=max_iterations)
    assert len(calls) == result.evaluations + result.extra_evaluations
    assert result.extra_evaluations <= (20 if result.converged else 10)


def test_studies_in_threads_leave_the_warning_filters_alone():
    def study(k):
        def build(mesh):
            H = hv.L2(mesh, 1)
            K = hv.IntegralOperator(H, lambda t, s: np.exp(-((t - s) ** 2)))
            return hv.VariationalInequality(hv.Identity(H) + K - H.project(lambda t: np.sin(k * t)), hv.Box(H, 0, 0.5))

        reached = hv.adaptive_study(build, hv.interval_mesh(8), 1e-2).reached
        return reached, warnings.filters is filters and warnings.filters == before

    filters, before = warnings.filters, list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(study, range(3, 7))) == {(True, True)}


def test_threads_share_a_control_problem():
    mesh = hv.interval_mesh(60)
    V, U = hv.H1(mesh, dirichlet=True), hv.L2(mesh)
    equation = hv.EllipticOperator(V) + hv.PointwiseOperator(V, lambda y: y**3)
    build = lambda: hv.OptimalControl(equation, hv.Box(U, -9, 9), np.sin, cost=1e-3)
    expected, shared = hv.solve(build()).solution, build()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda start: hv.solve(shared, start=start).solution, range(-4, 4)))
    assert max((u - expected).norm() for u in found) < 1e-7 * expected.norm()
