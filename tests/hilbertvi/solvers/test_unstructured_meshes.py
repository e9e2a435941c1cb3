"""Meshes with no parent and no useful numbering, and the problems that once fell off the sparse route."""

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import spsolve
from unstructured import quadratic_programme, scattered

import hilbertvi as hv
from hilbertvi.catalogue import obstacles
from hilbertvi.catalogue.control import bounded, bounded_solution
from hilbertvi.spaces.linalg.cholmod import cholesky


@pytest.mark.parametrize("notch", [False, True])
def test_an_obstacle_takes_as_many_inner_iterations_on_any_scattered_mesh(notch):
    results = [
        hv.solve(obstacles.hemisphere(scattered(n, n, notch, lambda x: 4 * x - 2)), tol=1e-6) for n in (144, 288)
    ]
    errors = [result.solution.l2_error(obstacles.membrane) for result in results]
    assert errors[0] > 3 * errors[1] and errors[1] < 3e-4
    assert 0 < results[1].inner_iterations <= 1.5 * results[0].inner_iterations < 40


@pytest.mark.parametrize("place", [lambda x: x, lambda x: 1e-3 * x**3, lambda x: x * [50, 1]])
@pytest.mark.parametrize("contrast", [1, 1e6])
def test_graded_stretched_and_layered_problems_agree_with_a_direct_solve(place, contrast):
    V = hv.H1(mesh := scattered(160, 1, place=place), dirichlet=True)
    middle = np.median(mesh.points[:, 0])
    A = hv.EllipticOperator(V, diffusion=lambda x: np.where(x[0] > middle, contrast, 1.0))
    exact = V.vector(spsolve(sp.csc_array(A.form_matrix()), V.dual(V.load(1))))
    assert (hv.solve(hv.VariationalInequality(A - V.load(1), V)).solution - exact).norm() < 1e-6 * exact.norm()


def test_loose_state_solves_do_not_spoil_the_control():
    mesh = scattered(200, 2)
    loose, tight = (hv.solve(bounded(mesh), tol=tol).solution for tol in (1e-4, 1e-10))
    assert (loose - tight).norm() < 1e-4 * tight.norm()
    assert tight.l2_error(bounded_solution()) < 1.01 * tight.space.project(bounded_solution()).l2_error(
        bounded_solution()
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_box_with_integral_conditions_agrees_with_piqp(seed):
    rng, V = np.random.default_rng(seed), hv.H1(scattered(24, seed), dirichlet=True)
    normals = [V.load(1), V.load(lambda x: x[0] - 0.5), V.load(lambda x: x[1] - 0.5)]
    levels, A, f = [0.1, *rng.uniform(-2e-3, 2e-3, 2)], hv.EllipticOperator(V), V.load(rng.uniform(2, 9))
    planes = [hv.Hyperplane(normals[0], levels[0]), *map(hv.HalfSpace, normals[1:], levels[1:])]
    result = hv.solve(hv.VariationalInequality(A - f, hv.Intersection(hv.Box(V, upper=0.17), *planes)))
    rows = np.array([V.dual(normal) for normal in normals])
    conditions = {"A": rows[:1], "b": levels[:1], "G": rows[1:], "h_u": levels[1:], "x_u": np.full(V.dim, 0.17)}
    assert (
        np.abs(result.solution.coefficients - quadratic_programme(A.form_matrix(), -V.dual(f), **conditions)).max()
        < 1e-6
    )
    assert result.certificate == "bound" and result.iterations <= 2


@pytest.mark.parametrize("n", [31, 63, 65, 100, 128])
def test_a_volume_l1_term_does_not_cycle(n):
    V = hv.H1(hv.rectangle_mesh(n), dirichlet="left")
    F, weights = hv.EllipticOperator(V) - V.load(lambda x: 4 * np.sin(6 * x[0])), V.dual(V.load(1))
    result = hv.solve(hv.VariationalInequality(F, V, nonsmooth=hv.L1Norm(V, 1)))
    u, force = result.solution.coefficients, V.dual(F(result.solution)) / weights
    assert np.abs(force).max() < 1 + 1e-3 and np.abs(force + np.sign(u))[u != 0].max() < 1e-3
    assert result.iterations <= 3 and "fallback" not in result.details


def test_state_bounds_take_as_many_iterations_on_any_mesh():
    def solved(n):
        V, U = hv.H1(mesh := scattered(n), dirichlet=True), hv.L2(mesh)
        problem = hv.OptimalControl(hv.EllipticOperator(V), U, 1.0, cost=1e-3, state_bounds=hv.Box(V, upper=0.5))
        return V, U, hv.solve(problem)

    V, U, coarse = solved(16)
    M, B = hv.Load(V, V).form_matrix(), hv.Load(U, V).form_matrix()
    exact = quadratic_programme(
        sp.block_diag([M, 1e-3 * hv.Load(U, U).form_matrix()]),
        np.append(-V.dual(V.load(1)), np.zeros(U.dim)),
        A=sp.hstack([hv.EllipticOperator(V).form_matrix(), -B]),
        b=np.zeros(V.dim),
        x_u=np.append(np.full(V.dim, 0.5), np.full(U.dim, np.inf)),
    )
    assert (coarse.solution - U.vector(exact[V.dim :])).norm() < 1e-5 * coarse.solution.norm()
    assert solved(64)[-1].iterations <= 1.5 * coarse.iterations


@pytest.mark.parametrize("n", [64, 200])
def test_control_through_a_layer_that_hardly_conducts(n):
    V, U = hv.H1(mesh := hv.interval_mesh(n), dirichlet=True), hv.L2(mesh)
    A = hv.EllipticOperator(V, diffusion=lambda x: np.where(x[0] < 0.5, 1, 1e-4))
    result = hv.solve(hv.OptimalControl(A, hv.Box(U, -1, 1), lambda x: np.sin(7 * x[0]), cost=1e-4))
    state = np.linalg.solve(A.form_matrix().toarray(), hv.Load(U, V).form_matrix().toarray())
    root = np.linalg.cholesky(hv.Load(V, V).form_matrix().toarray())
    target = np.linalg.solve(root, V.dual(V.load(lambda x: np.sin(7 * x[0]))))
    system = np.vstack([root.T @ state, np.sqrt(1e-4 / n) * np.eye(n)]), np.append(target, np.zeros(n))
    exact = U.vector(lsq_linear(*system, (-1, 1), "bvls", tol=1e-15).x)
    assert (result.solution - exact).norm() < 1e-5 * exact.norm()
    assert result.iterations < 40


def test_cholmod_solves_and_refuses_an_indefinite_matrix():
    V = hv.H1(scattered(30), dirichlet=True)
    A, b = hv.EllipticOperator(V).form_matrix(), np.arange(V.dim, dtype=float)
    assert np.allclose(A @ cholesky(A)[0](b), b)
    assert cholesky(A - sp.eye_array(V.dim)) is None


def test_two_membranes_part_into_a_mean_and_an_obstacle_problem():
    counts = []
    for n in (48, 192):
        V = hv.H1(hv.rectangle_mesh(n), dirichlet=True)
        W, A, f, g = hv.ProductSpace(V, V), hv.EllipticOperator(V), V.load(lambda x: 9 * x[0]), V.load(3)
        F = hv.WeakForm(W, lambda u, v: ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx) - W.vector([f, g])
        gap = hv.LinearOperator(W, V, lambda u: u[1] - u[0], lambda v, W=W: W.vector([-v, v]))
        result = hv.solve(hv.VariationalInequality(F, hv.Preimage(gap, hv.Box(V, lower=0))))
        apart = hv.solve(hv.VariationalInequality(A - (g - f), hv.Box(V, lower=0))).solution
        assert (gap(result.solution) - apart).norm() < 1e-6 * result.solution.norm()
        assert (A(result.solution[0] + result.solution[1]) - f - g).norm() < 1e-6
        counts.append(result.inner_iterations)
    assert max(counts) < 60


@pytest.mark.parametrize("n", [33, 35])
def test_the_barrier_is_not_blocked_on_meshes_whose_multipliers_are_not_unique(n):
    V = hv.H1(hv.rectangle_mesh(n), dirichlet=True)
    G, F = hv.Gradient(V), hv.EllipticOperator(V) - V.load(10)
    assert hv.solve(hv.VariationalInequality(F, hv.Preimage(G, hv.PointwiseBall(G.codomain, 1)))).iterations <= 22


@pytest.mark.parametrize("n", [16, 100, 256, 399, 3000])
@pytest.mark.parametrize("grading", [1, 2])
def test_an_obstacle_on_a_line_takes_a_few_steps_at_any_size(n, grading):
    V = hv.H1(hv.interval_mesh(n, grading=grading), dirichlet=True)
    result = hv.solve(hv.VariationalInequality(hv.EllipticOperator(V) + V.load(8), hv.Box(V, lower=-0.25)))
    assert result.solution.l2_error(lambda x: 4 * np.maximum(np.abs(x - 0.5) - 0.25, 0) ** 2 - 0.25) < 2 / n**2
    assert result.details["newton_steps"] <= 4
