"""“Converged” means close to the solution, and a right answer is not called a failure."""

import numpy as np
import pytest
import scipy.sparse as sp
from planted import POSINGS, outcome
from scipy.optimize import nnls
from support import gram_of, matrix_of

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

V = hv.H1(hv.interval_mesh(100))
A = hv.EllipticOperator(V)
LINE, PLANE = hv.Euclidean(1), hv.Euclidean(2)


def entrywise(H, g):
    return lambda x: H.vector(g(x.coefficients))


def solution(F, C, method=None, **options):
    return hv.solve(hv.VariationalInequality(F, C), method, **options).solution.coefficients


def failure(problem, method=None, **options):
    with pytest.warns(hv.ConvergenceWarning):
        result = hv.solve(problem, method, **options)
    assert not result.converged
    return result


@pytest.mark.parametrize("seed", range(52))
def test_planted_problems_in_other_units(seed):
    posings = list(POSINGS.values())
    runs = [outcome(seed, posings[k % 7]) for k in (0, seed + 1)] + [outcome(seed, posings[seed % 7], False)]
    for run in filter(None, runs):
        assert run.error <= 1e-5 if run.converged else not run.well_posed


@pytest.mark.parametrize(
    ("seed", "posing"), [(1466, "large F"), *((1537, posing) for posing in POSINGS)], ids=str
)  # a cut taken far along a face, and an F that is infinite at zero
def test_planted_problems_at_the_edge_of_rounding(seed, posing):
    run = outcome(seed, POSINGS[posing])
    assert run.converged
    assert run.error <= 1e-5


@pytest.mark.parametrize(
    ("g", "start", "value"),
    [
        (lambda u: np.sinh((u - 0.7) / 0.026), None, 0.7),
        (lambda u: 1 - np.exp((300 - u) / 10), None, 300),
        (lambda u: 1 - np.exp((300 - u) / 10), 291, 300),
    ],
)
def test_steep_reactions(g, start, value):
    assert solution(A + hv.PointwiseOperator(V, g), V, start=start) == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize("edge", [0, 300])
@pytest.mark.parametrize("as_function", [False, True])
def test_a_singularity_at_the_bound(edge, as_function):
    H, g = hv.L2(hv.interval_mesh(10)), lambda u: 1 - 1 / (u - edge)
    F = entrywise(H, g) if as_function else hv.PointwiseOperator(H, g)
    assert solution(F, hv.Box(H, lower=edge + 1e-9)) == pytest.approx(edge + 1, rel=1e-7)


@pytest.mark.parametrize(("as_function", "start"), [(False, None), (False, 300), (True, None), (True, 300)])
def test_a_stiff_reaction_on_a_part(as_function, start):
    c = lambda x: np.where(x < 0.1, 1e8, 0)
    F = hv.EllipticOperator(V, reaction=c) - V.load(lambda x: 300 * c(x) + 1)
    beyond = (V.nodes[0] - 0.1).clip(0)
    found = solution(F.__call__ if as_function else F, V, start=start)
    assert found == pytest.approx(300 + beyond * (0.9 - beyond / 2), abs=1e-4)


@pytest.mark.parametrize("as_function", [False, True])
def test_unknowns_in_different_units(as_function):
    F = hv.MatrixOperator(PLANE, PLANE, action=np.diag([2e11, 1])) - PLANE.vector([1e9, 3])
    assert solution(F.__call__ if as_function else F, PLANE) == pytest.approx([0.005, 3], rel=1e-6)


def test_a_first_order_method_on_unknowns_in_different_units_says_that_it_failed():
    F = entrywise(PLANE, lambda x: [2e11, 1] * x - [1e9, 3])
    result = failure(hv.VariationalInequality(F, PLANE), hv.Extragradient(), max_iterations=300)
    assert result.error_estimate == pytest.approx(3, rel=0.1)
    assert "ill-conditioned or has no solution" in result.message


@pytest.mark.parametrize("g", [lambda x: -1 / x, lambda x: -np.exp(-x)])
def test_an_operator_that_fades_has_no_solution(g):
    result = failure(hv.VariationalInequality(entrywise(LINE, g), hv.Box(LINE, lower=1)))
    assert "no solution" in result.message
    assert "monotone" not in result.message


def test_a_small_regularisation():
    H = hv.L2(hv.interval_mesh(128))
    K, u = (
        hv.IntegralOperator(H, lambda t, s: np.exp(-50 * (t - s) ** 2)),
        H.project(lambda t: 1.0 * (abs(t - 0.5) < 0.2)),
    )
    root = np.sqrt(gram_of(H))
    expected = nnls(np.vstack([root @ matrix_of(K), 1e-4 * root]), np.append(root @ K(u).coefficients, np.zeros(128)))[
        0
    ]
    found = solution(1e-8 * hv.Identity(H) + K.adjoint @ (K - K(u)), hv.Box(H, lower=0))
    assert np.linalg.norm(found - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("far", [1e12, 1e20, np.inf])
def test_path_following_with_a_bound_that_is_never_reached(far):
    H = hv.Euclidean(3)
    assert solution(lambda x: x - H.vector([1, 2, -3]), hv.Box(H, 0, far), hv.PathFollowing()) == pytest.approx(
        [1, 2, 0]
    )


def test_warm_started_time_steps_do_not_freeze():
    H, dt = hv.H1(hv.interval_mesh(400, (0, 400))), 1 / 400
    generator = hv.EllipticOperator(H, lambda S: 0.02 * S**2, [lambda S: -0.01 * S[0]], 0.05)
    mass, payoff = hv.EllipticOperator(H, 0, None, 1 / dt), lambda S: np.maximum(100 - S, 0)
    u, C = H.interpolate(payoff), hv.Box(H, lower=payoff)
    for _ in range(400):
        result = hv.solve(hv.VariationalInequality(generator + mass - mass(u), C), start=u, tol=1e-4)
        u = result.solution
        assert result.iterations >= 1
    assert u(100) == pytest.approx(6.0904, abs=1e-2)  # by binomial trees


def test_an_exact_start_takes_no_step():
    assert hv.solve(hv.VariationalInequality(lambda x: x - PLANE.vector([1, 2]), PLANE), start=[1, 2]).iterations == 0


@pytest.mark.parametrize(("diffusion", "as_function"), [(2e11, False), (2e11, True), (1e-9, True)])
def test_the_string_in_other_units(diffusion, as_function):
    H = hv.H1(hv.interval_mesh(48), dirichlet=True)
    F = hv.EllipticOperator(H, diffusion) + H.load(8e-3 * diffusion)
    exact = 1e-3 * (4 * np.maximum(np.abs(H.nodes[0] - 0.5) - 0.25, 0) ** 2 - 0.25)
    assert solution(F.__call__ if as_function else F, hv.Box(H, lower=-2.5e-4)) == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("duration", [86400, 1e-6])
def test_tracking_over_other_times(duration):
    def state(T):
        K = hv.Volterra(hv.L2(hv.interval_mesh(64, (0, T))))
        F = lambda u: 0.05 * T**2 * u + K.adjoint(K(u) - K.codomain.project(1.0))
        C = hv.Preimage(K, hv.Box(K.codomain, -0.6, 0.6))
        return K(hv.solve(hv.VariationalInequality(F, C)).solution).coefficients

    assert state(duration) == pytest.approx(state(1), abs=1e-7)


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
@pytest.mark.parametrize("method", [None, hv.AugmentedLagrangian(), hv.CuttingPlanes()], ids=repr)
def test_the_nearest_increasing_sequence(factor, method):
    H, Y = hv.Euclidean(5), hv.Euclidean(4)
    C = hv.Preimage(hv.MatrixOperator(H, Y, action=np.diff(np.eye(5), axis=0)), hv.Box(Y, lower=0))
    found = solution(lambda x: factor * (x - H.vector([3, 1, 2, 6, 4])), C, method)
    assert found == pytest.approx([2, 2, 2, 5, 5])


@pytest.mark.parametrize("with_hessian", [False, True])
def test_a_convex_objective_that_is_flat_far_away_and_singular_nearby(with_hessian):
    c = np.array([4.0, 9])
    hessian = lambda x: hv.MatrixOperator(PLANE, PLANE, action=np.diag(2 * c / x.coefficients**3))
    problem = hv.Minimization(
        lambda x: (x.coefficients + c / x.coefficients).sum(),
        entrywise(PLANE, lambda x: 1 - c / x**2),
        hv.Box(PLANE, lower=1e-6),
        hessian=hessian if with_hessian else None,
    )
    assert hv.solve(problem, hv.Newton(), start=[500, 500]).solution.coefficients == pytest.approx([2, 3])


@pytest.mark.parametrize("options", [{"atol": 1e-3}, {"tol": 0, "atol": 1e-3}, {"tol": 1e-3}])
def test_an_anchored_method_whose_solution_is_zero(options):
    H = hv.L2(hv.interval_mesh(64))
    problem = hv.VariationalInequality(lambda x: x, hv.Ball(H))
    result = hv.solve(problem, hv.HybridExtragradient(), start=lambda t: t**2, **options)
    assert result.solution.norm() <= min(1e-3, 1.01 * result.residual)


def test_the_papers_path_following_converges_past_its_gap():
    problem = PROBLEMS["random-network"].build(6)
    result = hv.solve(problem, hv.BundlePathFollowing(gap=1e-5))
    assert problem.residual(result.solution) < 1e-8
    assert result.details["jacobians_to_gap"] < result.details["jacobians"]


def test_projected_gradient_where_the_operator_falls():
    problem = hv.VariationalInequality(lambda x: x / (1 + x.inner(x)), hv.Ball(LINE, 2))
    assert hv.solve(problem, hv.ProjectedGradient(), start=1.5).solution.norm() < 2e-8


def test_a_saddle_point_matrix_is_factorised_once(monkeypatch):
    from hilbertvi.spaces.linalg import factorization

    claims, original = [], factorization._factorize
    monkeypatch.setattr(
        factorization, "_factorize", lambda M, definite: claims.append(definite) or original(M, definite)
    )
    step, eye = sp.eye_array(30, 31, k=1) - sp.eye_array(30, 31), sp.eye_array(30)
    divergence = sp.hstack([sp.kron(step, eye), sp.kron(eye, step)])
    matrix = sp.block_array([[sp.eye_array(divergence.shape[1]), divergence.T], [divergence, None]], format="csr")
    H = hv.Euclidean(matrix.shape[0])
    S, x = hv.MatrixOperator(H, H, form=matrix), H.random(0)
    assert (S.inverse(S(x)) - x).norm() < 1e-10
    assert solution(S - S(x), H) == pytest.approx(x.coefficients, abs=1e-8)
    assert True not in claims


@pytest.mark.parametrize("method", [None, hv.Extragradient(), hv.LBFGS(), hv.CuttingPlanes()], ids=repr)
@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_the_estimate_is_near_the_error(method, tol):
    H = hv.L2(hv.interval_mesh(20, grading=2))
    weights, x = np.geomspace(1, 100, 20), H.project(np.cos)
    gradient = lambda y: H.vector(weights * (y - x).coefficients)
    result = hv.solve(hv.Minimization(lambda y: gradient(y).inner(y - x) / 2, gradient, hv.Ball(H, 5)), method, tol=tol)
    error = (result.solution - x).norm()
    assert error <= tol * x.norm() * 1.01
    assert result.error_estimate == pytest.approx(error, rel=0.1, abs=1e-13)


def test_a_plain_test_takes_no_estimate():
    calls = []
    problem = hv.VariationalInequality(lambda x: calls.append(x) or x - PLANE.vector([3, 4]), PLANE)
    result = hv.solve(problem, hv.ProjectedGradient(step=0.5), tol=0, atol=5 / 2**20)
    assert (result.iterations, len(calls), result.evaluations, result.error_estimate) == (20, 21, 21, None)


@pytest.mark.parametrize("power", [3, 9])
@pytest.mark.parametrize("root", [0, 300])
def test_a_zero_of_high_order(power, root):
    result = hv.solve(hv.VariationalInequality(entrywise(LINE, lambda x: (x - root) ** power), LINE), start=root + 2)
    assert abs(result.solution.coefficients[0] - root) < 1e-5 * max(root, 2)


def test_a_distant_start_does_not_loosen_the_test():
    F = entrywise(LINE, lambda x: x - 1e-3)
    assert solution(F, LINE, hv.ProjectedGradient(step=0.5), start=1e9) == pytest.approx([1e-3], rel=1e-7)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("method", [None, hv.Extragradient()], ids=repr)
def test_solutions_that_are_not_isolated(seed, method):
    rng, H = np.random.default_rng(seed), hv.Euclidean(9)
    rows = np.linalg.qr(rng.standard_normal((9, 4)))[0].T
    values = rows @ rng.uniform(0.2, 0.8, 9)
    F = hv.MatrixOperator(H, H, action=rows.T @ rows) - H.vector(rows.T @ values)
    assert rows @ solution(F.__call__ if seed % 2 else F, hv.Box(H, 0, 1), method) == pytest.approx(values, abs=1e-7)


def test_the_default_goes_on_with_path_following():
    # The residual has a local minimum near 0.8, and the only solution is near −1.77.
    problem = hv.VariationalInequality(entrywise(LINE, lambda x: x**3 - 2 * x + 2), hv.Box(LINE, -3, 3))
    results = [hv.solve(problem, start=start) for start in np.linspace(-3, 3, 13)]
    assert [result.solution.coefficients[0] for result in results] == pytest.approx([-1.7692923542] * 13)
    hard = [hv.solve(hv.VariationalInequality(p.operator.__call__, p.feasible_set)) for p in hard_networks()]
    assert any("went on with PathFollowing()" in result.message for result in hard)
    assert all(("fallback" in result.details) == (result.method == hv.PathFollowing()) for result in hard)


def hard_networks():
    return [PROBLEMS["random-network"].build(12, seed, gain=20) for seed in range(6)]


def test_messages_name_a_cause_only_with_evidence():
    def message(F, method=None, **options):
        return failure(hv.VariationalInequality(F, hv.Box(PLANE, -9, 9)), method, **options).message

    shift = lambda x: x - PLANE.vector([1, 2])
    wrong = hv.Operator(PLANE, entrywise(PLANE, lambda x: x**3 - [1, 8]), derivative=lambda x: -hv.Identity(PLANE))
    assert "monotone" not in message(shift, hv.Extragradient(step=1e-3), max_iterations=9)
    assert "step 3 is too long" in message(shift, hv.ProjectedGradient(step=3), max_iterations=50)
    assert "not monotone" in message(lambda x: -shift(x), hv.ProjectedGradient(step=1e-3), max_iterations=9)
    assert "derivative does not fit" in message(wrong, hv.Newton(), max_iterations=1, start=[5, 5])


@pytest.mark.parametrize(("cells", "degree"), [(1024, 0), (500, 1)])
def test_state_bounds_at_gauss_points_whose_multipliers_are_sensitive(cells, degree):
    entry = PROBLEMS["volterra"]
    result = hv.solve(entry.build(hv.interval_mesh(cells), degree, space="quadrature"))
    assert result.converged
    assert result.solution.l2_error(entry.solution()) < 4 / cells
