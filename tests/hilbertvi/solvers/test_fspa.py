import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import Polynomials, gram_of, matrix_of, monotone_operator, seeds, weighted_space

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS
from hilbertvi.spaces.sets.with_cuts import cuts_of

PLANE, P = hv.Euclidean(2), Polynomials()


def disc(H, **options):
    return hv.Sublevel(H, lambda x: x.inner(x) - 1, lambda x: 2 * x, **options)


def run(problem, method, start=None, iterations=2000, tol=1e-6):
    points = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hv.ConvergenceWarning)
        options = {"start": start, "tol": tol, "max_iterations": iterations}
        return hv.solve(problem, method, callback=lambda k, x: points.append(x), **options), points


def planted(seed, n=4):
    """An affine problem on the unit ball, with multiplier ½ on c = ‖x‖² − 1, and an infeasible start."""
    rng = np.random.default_rng(seed)
    H = weighted_space(n, rng)
    A, solution, start = monotone_operator(H, rng), H.random(rng), H.random(rng)
    solution /= solution.norm()
    return hv.VariationalInequality(A - (A(solution) + solution), disc(H)), solution, 2 / start.norm() * start


def exact_maximizer(problem):
    """The trust-region problem for the separation, by eigenvalues."""
    from scipy.linalg import eigh
    from scipy.optimize import brentq

    H, A, q = problem.space, problem.operator.derivative(None), problem.operator(problem.space.zero())
    M = gram_of(H)
    values, vectors = eigh(M @ matrix_of(A + A.adjoint), M)

    def maximize(x):
        b = vectors.T @ H.dual(A.adjoint(x) - q)
        excess = lambda shift: np.linalg.norm(b / (values + shift)) - 1
        return H.vector(vectors @ (b / (values + (brentq(excess, 0, 1e6, xtol=1e-15) if excess(0) > 0 else 0))))

    return maximize


@given(seeds, st.sampled_from(list(hv.solvers.anchored.fspa.ORACLES)), st.sampled_from([0, 10]))
def test_inequalities_that_hold_for_every_oracle(seed, oracle, memory):
    problem, solution, start = planted(seed)
    points = run(problem, hv.FSPA(oracle=oracle, memory=memory), start, 20, 0)[1]
    d, N, rounding = (start - solution).norm(), len(points) - 1, 1e-9
    steps = [(b - a).norm() for a, b in itertools.pairwise(points)]
    assert np.diff([(x - start).norm() for x in points]).min() >= -rounding
    assert max((x - 0.5 * (start + solution)).norm() for x in points) <= d / 2 + rounding
    assert sum(step**2 for step in steps) <= d**2 + rounding
    assert min(steps) <= d / N**0.5
    assert min(x.inner(x) - 1 for x in points[:N]) <= 2 * max(x.norm() for x in points) * d / N**0.5


@given(seeds, st.sampled_from(list(hv.solvers.anchored.fspa.ORACLES)))
def test_every_cut_contains_the_solution(seed, oracle):
    from hilbertvi.problems.relaxation import Relaxation

    problem, solution, x = planted(seed)
    search = hv.FSPA(oracle=oracle)._oracle().search(Relaxation(problem))
    for k in range(6):
        probe = search(x, k)
        assert probe.y in problem.feasible_set
        assert max(cut.depth(solution) for cut in [*probe.cuts, *cuts_of(problem.feasible_set).cuts_at(x)]) <= 1e-12
        x = solution + 0.3**k * x.space.random(seed + k)


@given(seeds)
def test_the_minty_gap_falls_at_the_proved_rate_with_the_exact_oracle(seed):
    problem, solution, start = planted(seed)
    T, maximize, N = problem.operator, exact_maximizer(problem), 30
    gap = lambda x: max(T(y := maximize(x)).inner(x - y), 0)
    result, points = run(problem, hv.FSPA(oracle=hv.oracles.Exact(maximize), memory=0, gap_bound=gap), start, N + 1, 0)
    d = (start - solution).norm()
    largest = max(T(maximize(x)).norm() for x in points)
    assert all(result.details["oracle_condition"])
    for m in (0, 10, 25):
        assert min(map(gap, points[m:N])) <= largest * ((d**2 - (points[m] - start).norm() ** 2) / (N - m)) ** 0.5


@pytest.mark.parametrize(("oracle", "holds"), [("affine", True), ("approximate", True), ("forward", False)])
def test_the_oracle_condition_is_reported(oracle, holds):
    problem, _, start = planted(3)
    maximize = exact_maximizer(problem)
    gap = lambda x: max(problem.operator(y := maximize(x)).inner(x - y), 0)
    allowance = lambda k: (k + 1) ** -2 if oracle == "approximate" else 1e-9
    result, _ = run(problem, hv.FSPA(oracle=oracle, gap_bound=gap, sigma=0.99, allowance=allowance), start, 20)
    assert all(result.details["oracle_condition"]) is holds


@given(seeds)
def test_the_bound_is_at_least_the_natural_residual(seed):
    problem, _, start = planted(seed)
    result, _ = run(problem, hv.FSPA(), start, 3 + seed % 20)
    assert result.certificate == "bound"
    assert result.solution in problem.feasible_set
    assert (
        hv.VariationalInequality(problem.operator, hv.Ball(problem.space)).residual(result.solution) <= result.residual
    )


@pytest.mark.parametrize("method", [None, hv.FSPA(), hv.SubgradientExtragradient()], ids=repr)
@pytest.mark.parametrize("seed", range(4))
def test_smooth_constraint_from_an_infeasible_start(method, seed):
    problem, solution, start = planted(seed, 8)
    result = hv.solve(problem, method, start=start, tol=1e-6, max_iterations=2000)
    assert (result.solution - solution).norm() < 1e-4
    assert result.multipliers == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_nearest_of_many_solutions(seed):
    # F vanishes on a plane, so the solutions are its intersection with the ball.
    rng = np.random.default_rng(seed)
    H = weighted_space(5, rng)
    a, start = H.random(rng), 3 * H.random(rng)
    nearest = hv.Intersection(hv.Ball(H), hv.Hyperplane(a, 0.5 * a.norm())).project(start)
    problem = hv.VariationalInequality(lambda x: (a.inner(x) - 0.5 * a.norm()) * a, disc(H))
    assert (run(problem, hv.FSPA(), start)[0].solution - nearest).norm() < 1e-3


def test_when_every_point_solves_the_problem_the_nearest_is_found():
    C = hv.Sublevel(
        PLANE, lambda x: x.coefficients.max() - 1, lambda x: PLANE.vector(np.eye(2)[x.coefficients.argmax()])
    )
    result, _ = run(hv.VariationalInequality(lambda x: 0 * x, C), hv.FSPA(), [3, 0.5])
    assert result.solution.coefficients == pytest.approx([1, 0.5])


@pytest.mark.parametrize("cells", [32, 500, 2000])
def test_which_solution(cells):
    entry = PROBLEMS["which-solution"]
    problem = entry.build(hv.interval_mesh(cells, grading=2))
    H = problem.space
    nearest = hv.Intersection(problem.feasible_set, hv.Hyperplane(H.project(1), 1)).project(H.project(entry.start))
    assert nearest.l2_error(entry.solution()) < 2 / cells
    for method in (hv.FSPA(), hv.HybridExtragradient(), hv.Halpern(), hv.Tikhonov(center=entry.start)):
        tol = 1e-3 if method in (hv.Halpern(), hv.HybridExtragradient()) else 1e-6  # these two are sublinear
        assert (hv.solve(problem, method, start=entry.start, tol=tol).solution - nearest).norm() < 10 * tol
    other = hv.solve(problem, hv.Extragradient(step=0.5), start=entry.start).solution
    assert (other - nearest).norm() == pytest.approx(0.327, abs=3e-3)
    assert hv.solve(problem, hv.Tikhonov(), start=other).solution.l2_error(1) < 1e-6


@pytest.mark.slow
def test_more_kinks_than_the_bundle_holds():
    H, d = hv.Euclidean(150), np.linspace(-1.2, 1.2, 150)
    weights = np.resize([1, 30], 150)
    T = lambda x: H.vector(weights * x.coefficients - d + np.sign(x.coefficients))
    solution = H.vector(np.maximum(d - 1, 0) / weights)
    with pytest.warns(hv.ConvergenceWarning, match="iteration limit"):
        result = hv.solve(
            hv.VariationalInequality(T, hv.Box(H, lower=np.where(d < -0.9, 0, -1))),
            hv.FSPA(oracle="level", memory=5),
            start=1.0,
            max_iterations=350,
        )
    assert (result.solution - solution).norm() < 3e-2 * solution.norm()


def test_cuts_at_the_solution_keep_a_point_in_common():
    assert hv.solve(PROBLEMS["volterra"].build(hv.interval_mesh(4096)), hv.FSPA(), tol=1e-6).converged


@pytest.mark.parametrize("name", ["volterra", "volterra-sublevel", "integral-operator", "unit-ball"])
@pytest.mark.parametrize("space", ["l2", "quadrature"])
def test_the_main_problems(name, space):
    mesh = hv.interval_mesh(32, grading=1.5)
    result = hv.solve(PROBLEMS[name].build(mesh, space=space), hv.FSPA(), tol=1e-6)
    reference = hv.solve(PROBLEMS[name.removesuffix("-sublevel")].build(mesh, space=space), tol=1e-10).solution
    assert (result.solution - reference).norm() < 1e-5 * reference.norm()


def test_the_forward_oracle_stalls_on_volterra():
    problem = PROBLEMS["volterra-sublevel"].build(hv.interval_mesh(256))
    with pytest.warns(hv.ConvergenceWarning, match="no longer separate"):
        assert hv.solve(problem, hv.FSPA(oracle="forward", memory=0), tol=1e-3).status == "stalled"


@pytest.mark.parametrize(
    ("name", "n", "parameters"),
    [
        ("max-of-quadratics", 15, {}),
        ("mixed-norms", 60, {"cuts": "one"}),
        ("mixed-norms", 60, {}),
        ("cournot-nash", 45, {}),
        ("point-to-set", 100, {"resolvent": True}),
    ],
)
@pytest.mark.parametrize("method", [None, hv.FSPA()], ids=repr)
def test_planted_catalogue_problems(name, n, parameters, method):
    solution = hv.solve(PROBLEMS[name].build(n, **parameters), method, tol=1e-5 if method else 1e-8).solution
    assert PROBLEMS[name].distance(solution, **parameters) < 1e-4 * solution.norm()


def test_a_point_to_set_operator():
    result = hv.solve(PROBLEMS["point-to-set"].build(10), hv.FSPA(), start=1.0, tol=1e-4)
    assert PROBLEMS["point-to-set"].distance(result.solution) < 1e-4


def test_a_candidate_from_a_coarser_mesh_gives_its_minty_cut():
    coarse = hv.solve(PROBLEMS["volterra"].build(hv.interval_mesh(8))).solution
    problem = PROBLEMS["volterra-sublevel"].build(hv.interval_mesh(64))
    y, start = problem.space.transfer(coarse), problem.space.project(-0.5)
    v = problem.operator(y)
    x = run(problem, hv.FSPA(oracle=hv.oracles.Candidates([coarse], steps=())), start, 1)[1][-1]
    assert (x - hv.Hyperplane(v, v.inner(y)).project(start)).norm() < 1e-9


@pytest.mark.parametrize("method", [None, hv.FSPA(), hv.FSPA(oracle=lambda problem, x, k: 9 * P.of(0, 1))], ids=repr)
def test_a_users_space_set_and_oracle(method):
    class Sphere(hv.ConvexSet):
        slater_point = P.zero()

        def cut(self, x):
            return hv.HalfSpace(x, x.norm()) if x.norm() > 1 else None

    result, _ = run(hv.VariationalInequality(lambda p: p - P.of(0, 3), Sphere(P)), method, P.of(0, -1), 300, 1e-4)
    assert (result.solution - P.of(0, 3**0.5)).norm() < 1e-2


@pytest.mark.parametrize("method", [None, hv.FSPA()], ids=repr)
def test_sets_built_from_sublevel_sets(method):
    options = {"tol": 1e-6} if method else {}
    away = hv.Sublevel(
        PLANE, lambda x: (x - PLANE.vector([3, 0])).norm() ** 2 - 1, lambda x: 2 * x - PLANE.vector([6, 0])
    )
    C = hv.Intersection(away, hv.Hyperplane(PLANE.vector([0, 1]), 0.6))
    result = hv.solve(hv.VariationalInequality(lambda x: x, C), method, **options)
    assert result.solution.coefficients == pytest.approx([2.2, 0.6], abs=1e-5)
    assert result.multipliers == pytest.approx((1.375, -2.25), abs=1e-4)
    C = hv.ProductSet(away, hv.Box(PLANE, 1, 2))
    result = hv.solve(hv.VariationalInequality(lambda x: x, C), method, **options)
    assert result.solution.coefficients == pytest.approx([2, 0, 1, 1], abs=1e-3)


@pytest.mark.parametrize(
    "C",
    [
        hv.Ball(PLANE),
        hv.Box(PLANE, -1, 1),
        hv.Hyperplane(PLANE.vector([1, 1]), 0),
        disc(PLANE),
        hv.Intersection(disc(PLANE), hv.Box(PLANE, upper=0.5)),
        hv.Preimage(hv.MatrixOperator(PLANE, PLANE, action=[[1, 2], [0, 1]]), hv.Ball(PLANE)),
    ],
    ids=repr,
)
def test_cuts_separate(C):
    outside, inside = PLANE.vector([-3, -2]), PLANE.vector([0.3, -0.3])
    assert C.cut(inside) is None
    assert inside in C.cut(outside)
    assert outside not in C.cut(outside)


def test_the_relaxed_baseline_approaches_the_solution():
    problem, solution, start = planted(0)
    assert (run(problem, hv.RelaxedExtragradient(), start, 1000)[0].solution - solution).norm() < 1e-3


def test_bad_input():
    identity = lambda x: x - PLANE.vector([1, 1])
    with pytest.raises(ValueError, match="not strictly feasible"):
        disc(PLANE, slater_point=[1, 0])
    empty = hv.Sublevel(PLANE, lambda x: x.inner(x) + 1, lambda x: 2 * x)
    for method in (None, hv.FSPA()):
        with pytest.raises(ValueError, match="set is empty"):
            hv.solve(hv.VariationalInequality(identity, empty), method)
    flat = hv.Sublevel(PLANE, lambda x: abs(x.coefficients[0]), lambda x: PLANE.vector([np.sign(x.coefficients[0]), 0]))
    with pytest.raises(ValueError, match="no point strictly inside"):
        hv.solve(hv.VariationalInequality(identity, flat), hv.FSPA())
    with pytest.warns(hv.ConvergenceWarning, match="no point in common.*not monotone"):
        oracle = lambda problem, x, k: PLANE.vector([(-1) ** k, 0])
        hv.solve(hv.VariationalInequality(lambda x: -x, disc(PLANE)), hv.FSPA(oracle=oracle), start=[0.1, 0.5])
    with pytest.raises(ValueError, match=r"Methods that fit:.*CuttingPlanes"):
        hv.solve(hv.VariationalInequality(identity, disc(PLANE)), hv.Halpern())


@pytest.mark.parametrize("method", [None, "fspa", "relaxed-extragradient"])
def test_a_subgradient_of_the_wrong_sign_is_named(method):
    H = hv.Euclidean(3)
    ball = hv.Sublevel(H, lambda x: x.inner(x) - 1, lambda x: -2 * x)
    with pytest.warns(hv.ConvergenceWarning, match="subgradient's sign"):
        hv.solve(hv.VariationalInequality(hv.Identity(H) - H.vector([1, 2, 3]), ball), method)
