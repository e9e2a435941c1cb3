"""The default method for sparse linear constraints, on generated problems of the kinds in public collections."""

import numpy as np
import pytest
import scipy.sparse as sp
from networks import Network
from scipy.optimize import isotonic_regression, linprog

import hilbertvi as hv
from hilbertvi.spaces.qp.feasibility import is_certificate


def polyhedron(H, rows, low, high, lower=None, upper=None):
    Y = hv.Euclidean(rows.shape[0])
    return hv.Intersection(
        hv.Box(H, lower, upper), hv.Preimage(hv.MatrixOperator(H, Y, action=rows), hv.Box(Y, low, high))
    )


@pytest.mark.parametrize("seed", range(12))
def test_degenerate_linear_programmes_with_rows_of_all_sizes(seed):
    rng, H = np.random.default_rng(seed), hv.Euclidean(60)
    rows = (sp.random_array((30, 60), density=0.1, rng=rng) + sp.eye_array(30, 60)).tocsr()
    rows = sp.vstack([rows, rows[:3] + rows[3:6]], format="csr")  # dependent ones
    values, costs = rows @ (rng.uniform(0, 1e3, 60) * (rng.random(60) < 0.4)), rng.integers(1, 4, 60)
    scales = 10.0 ** rng.uniform(-6, 6, 33)
    C = polyhedron(H, sp.diags_array(scales) @ rows, scales * values, scales * values, 0, 1e20)
    result = hv.solve(hv.VariationalInequality(lambda x: H.vector(costs), C))
    x = result.solution.coefficients
    assert result.method == hv.SequentialQP()
    assert costs @ x == pytest.approx(linprog(costs, A_eq=rows, b_eq=values).fun, rel=1e-8)
    assert rows @ x == pytest.approx(values, rel=1e-9, abs=1e-8)
    at_bounds, at_rows = (m.coefficients for m in result.multipliers)
    assert costs + at_bounds + rows.T @ (scales * at_rows) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("method", [None, hv.AugmentedLagrangian()], ids=repr)
def test_a_small_row_beside_large_ones_and_a_distant_start(method):
    H = hv.Euclidean(3)
    C = polyhedron(H, np.array([[1, 1, 0], [0, 0, 1e9]]), [1, 2e12], [1, np.inf])
    result = hv.solve(hv.VariationalInequality(hv.Identity(H), C), method, start=[1e9, -1e9, 0])
    assert result.solution.coefficients == pytest.approx([0.5, 0.5, 2000], rel=1e-7)


@pytest.mark.parametrize("method", [None, hv.AugmentedLagrangian()], ids=repr)
def test_dense_rows_are_not_multiplied_out(method):
    n, t = 30_000, np.linspace(-1, 1, 30_000)
    H, values = hv.Euclidean(n), [n, t @ t / 2]
    result = hv.solve(
        hv.VariationalInequality(hv.Identity(H), polyhedron(H, sp.csr_array([t**0, t]), values, values, 0)), method
    )
    assert np.abs(result.solution.coefficients - (1 + t / 2)).max() < 1e-7


def test_a_long_chain_of_inequalities():
    H, data = hv.Euclidean(3000), np.linspace(0, 1, 3000) + np.random.default_rng(0).standard_normal(3000)
    C = polyhedron(H, sp.eye_array(2999, 3000, k=1) - sp.eye_array(2999, 3000), 0, None)
    found = hv.solve(hv.VariationalInequality(hv.Identity(H) - H.vector(data), C)).solution
    assert found.coefficients == pytest.approx(isotonic_regression(data).x, abs=1e-9)


def test_a_matrix_game_as_rows():
    payoff, H = np.array([[0, -1, 2], [1, 0, -3], [-2, 3, 0.0]]), hv.Euclidean(6)
    F = hv.MatrixOperator(H, H, action=np.block([[0 * payoff, payoff], [-payoff.T, 0 * payoff]]))
    C = polyhedron(H, np.kron(np.eye(2), np.ones(3)), 1, 1, 0)
    assert hv.solve(hv.VariationalInequality(F, C)).solution.coefficients == pytest.approx(np.tile([3, 2, 1], 2) / 6)


@pytest.mark.parametrize(("with_derivative", "by_origin"), [(True, False), (False, True)])
def test_traffic_equilibrium(with_derivative, by_origin):
    network = Network(4, seed=1)
    assert abs(network.relative_gap(hv.solve(network.problem(with_derivative, by_origin)).solution)) < 1e-8


def test_path_flows_with_quartic_costs():
    # Braess's network with two copies of one path, so that the path flows are not unique.
    H, paths = hv.Euclidean(4), np.array([[1, 0, 1, 1], [0, 1, 0, 0], [1, 0, 0, 0], [0, 1, 1, 1], [0, 0, 1, 1]])
    times, capacities = np.array([5, 20, 20, 5, 1]), np.array([2000, 9000, 9000, 2000, 9000])
    costs = lambda x: paths.T @ (times * (1 + 0.15 * (paths @ x / capacities) ** 4))
    C = polyhedron(H, np.ones((1, 4)), 6000, 6000, 0)
    x = hv.solve(hv.VariationalInequality(lambda x: H.vector(costs(x.coefficients)), C)).solution.coefficients
    assert x @ costs(x) == pytest.approx(6000 * costs(x).min(), rel=1e-9)


def test_many_planes_and_a_box():
    H = hv.Euclidean(80)
    planes = [hv.Hyperplane(H.vector(np.kron(row, [1, 1])), 1) for row in np.eye(40)]
    target = H.vector(np.tile([3, 0], 40))
    result = hv.solve(hv.VariationalInequality(hv.Identity(H) - target, hv.Intersection(hv.Box(H, 0), *planes)))
    assert result.method == hv.SequentialQP()
    assert result.solution.coefficients == pytest.approx(np.tile([1, 0], 40), abs=1e-12)
    assert result.multipliers[1:] == pytest.approx([2] * 40)


@pytest.mark.parametrize("method", [None, hv.AugmentedLagrangian()], ids=repr)
def test_constraints_are_blamed_when_they_contradict_one_another_and_only_then(method):
    H = hv.Euclidean(2)
    with pytest.warns(hv.ConvergenceWarning, match="contradict"):
        hv.solve(hv.VariationalInequality(hv.Identity(H), polyhedron(H, np.ones((1, 2)), 3, 3, 0, 1)), method)
    with pytest.warns(hv.ConvergenceWarning) as caught:
        hv.solve(
            hv.VariationalInequality(lambda x: H.vector([-1, 0]), polyhedron(H, np.array([[1, -1]]), 0, 0, 0)), method
        )
    assert "contradict" not in str(caught[0].message)
    assert "no solution" in str(caught[0].message)


@pytest.mark.parametrize("angle", [1e-6, 1e-8])
@pytest.mark.parametrize("skew", [0, 1])
def test_the_distant_tip_of_a_thin_wedge_is_no_contradiction(angle, skew):
    H = hv.Euclidean(2)
    wedge = polyhedron(H, np.array([[angle, -1], [angle, 1]]), [0, 2], None)
    F = hv.MatrixOperator(H, H, action=np.array([[1, skew], [-skew, 1]]))
    assert hv.solve(hv.VariationalInequality(F, wedge)).solution.coefficients == pytest.approx([1 / angle, 1])


def test_a_certificate_must_cancel_in_every_unbounded_unknown():
    sides, limits, weights = sp.csr_array([[-1e-15, 1], [-1e-15, -1]]), np.array([0, -2]), np.ones(2)
    free = np.full(2, np.inf)
    assert not is_certificate(weights, sides, limits, -free, free)
    assert not is_certificate(weights, sides, limits, -free, np.array([2e15, np.inf]))
    assert is_certificate(weights, sides, limits, -free, np.array([5e14, np.inf]))
