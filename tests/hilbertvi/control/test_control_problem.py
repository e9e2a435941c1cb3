import pickle

import numpy as np
import pytest
import ufl
from support import shuffled, taylor_orders
from ufl import dx, grad, inner

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS
from hilbertvi.catalogue.control import LOWER, UPPER, bounded_solution, bump, wave

COARSE = shuffled(hv.rectangle_mesh(3, grading=1.5), np.random.default_rng(0))
MESH = COARSE.refined()


def poisson(y, u, v, *data):
    return (inner(grad(y), grad(v)) - u * v) * dx


def tracking(y, u, target, *data):
    return ((y - target) ** 2 + 0.01 * u**2) / 2 * dx


def semilinear(y, u, v):
    return (inner(grad(y), grad(v)) + ufl.sinh(y) * v - (5 + y) * u * v) * dx


def curved(y, u):
    return (ufl.exp(y) + y * u**2 + ufl.cos(u)) * dx


def on_top(y, u, v):
    return (inner(grad(y), grad(v)) - v) * dx + u * (y**3 - 2) * v * ufl.ds


def of_numbers(y, u, v):
    return (ufl.exp(u[0]) * inner(grad(y), grad(v)) - u[1] * v) * dx - u[2] * v * MESH.ds("top")


def solid(y, u, v):
    return (u * inner(ufl.sym(grad(y)), grad(v)) + inner(y, y) * inner(y, v) - v[1]) * dx


KINDS = {
    "source": (hv.L2(MESH, 1), semilinear, curved),
    "quadrature": (hv.Quadrature(MESH), semilinear, curved),
    "coarser": (hv.H1(COARSE), semilinear, lambda y, u: curved(y, u) + inner(grad(u), grad(u)) * dx),
    "flux": (hv.L2(MESH.boundary(["top", "right"]), 1), on_top, lambda y, u: y**3 * dx + u**2 * y * ufl.ds),
    "numbers": (hv.Euclidean(3, [1, 2, 3]), of_numbers, lambda y, u: (y**2 + inner(u, u)) * dx),
    "solid": (hv.L2(MESH), solid, lambda y, u: (y[0] ** 2 + y[1] + u**2) * dx),
}


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_are_exact(kind):
    U, equation, objective = KINDS[kind]
    V = hv.H1(MESH, 2 if kind == "flux" else 1, "left", components=2 if kind == "solid" else None)
    seen = [[0.3, 0.8, 0.5], [0.4, 0.9, 0.1]], [[1, 2, 0], [3, 4, 0]] if kind == "solid" else [1, 2, 0], [1, 2, 3]
    problem = hv.ControlProblem(V, U, equation, objective, observations=seen)
    u, way = U.vector(np.random.default_rng(1).uniform(0.5, 1, U.dim)), U.vector(1 + U.random(2).coefficients / 2)
    assert taylor_orders(problem, u, way) == pytest.approx((2, 3), abs=0.1)
    H = pickle.loads(pickle.dumps(problem)).hessian(u) if kind == "source" else problem.hessian(u)
    assert H(way).inner(u) == pytest.approx(H(u).inner(way))
    assert H.realization().multiply(way.raw) == pytest.approx(H(way).raw)


@pytest.mark.parametrize("name", ["box-control", "semilinear-control", "sparse-control"])
@pytest.mark.parametrize("space", ["l2", "quadrature"])
def test_the_reference_problems_as_forms(name, space):
    kappa, beta, mesh = float("semi" in name), 0.005 * ("sparse" in name), hv.rectangle_mesh(24, grading=1.2)
    expected = hv.solve(PROBLEMS[name].build(mesh, space=space, degree=int(space != "l2")))
    U = expected.solution.space
    problem = hv.ControlProblem(
        hv.H1(mesh, dirichlet=True),
        hv.Box(U, LOWER, UPPER),
        lambda y, u, v, target, f: poisson(y, u, v) + (kappa * y**3 - f) * v * dx,
        tracking,
        lambda x: bump(x) + 0.02 * (5 * np.pi**2 + 3 * kappa * bump(x) ** 2) * wave(x),
        lambda x: 2 * np.pi**2 * bump(x) + kappa * bump(x) ** 3 - bounded_solution(0.01, beta)(x),
        nonsmooth=hv.L1Norm(U, beta) if beta else None,
    )
    result = hv.solve(problem)
    assert (result.solution - expected.solution).norm() < 1e-5
    assert result.objective == pytest.approx(expected.objective, rel=1e-5)
    assert ("stationary" in result.message) == ("stationary" in expected.message) == bool(kappa)


def test_controls_at_quadrature_points_converge_at_rate_two():
    entry, errors = PROBLEMS["box-control"], []
    for n in 16, 32:
        u = hv.solve(entry.build(hv.rectangle_mesh(n), 1, "quadrature")).solution
        errors.append((u - u.space.project(bounded_solution())).norm())
    assert errors[0] / errors[1] > 3.6


def test_two_materials_are_identified_from_points_in_si_units():
    """On (0, L), −(ky′)′ = 0 with y(0) = 300 and a flux of 1e4 at the end, so y′ = 1e4/k."""
    line = hv.interval_mesh(10, (0, 0.1))
    mesh = hv.Mesh(line.points, line.cells, line.boundaries, {"a": np.arange(5), "b": np.arange(5, 10)})

    def heat(y, k, v):
        flux = inner(grad(y), grad(v))
        return k[0] * flux * mesh.dx("a") + k[1] * flux * mesh.dx("b") - 1e4 * v * mesh.ds("right")

    seen = [0.05, 0.1], [300 + 500 / 50, 300 + 500 / 50 + 500 / 400]
    C = hv.Box(hv.Euclidean(2), 1, 1e4)
    problem = hv.ControlProblem(hv.H1(mesh), C, heat, None, fixed={"left": 300}, observations=seen)
    assert hv.solve(problem).solution.coefficients == pytest.approx([50, 400], rel=1e-6)


def test_a_coefficient_is_found_with_counts_that_do_not_grow():
    entry = PROBLEMS["coefficient"]
    coarse, fine = (hv.solve(entry.build(entry.mesh(n, grading=1.3)), start=1) for n in (8, 32))
    assert fine.solution.l2_error(entry.solution()) < coarse.solution.l2_error(entry.solution()) / 6
    assert fine.iterations <= coarse.iterations + 3


@pytest.mark.slow
def test_a_control_with_no_state_only_shortens_the_step():
    """Bratu's −y″ = λ·exp(y) has no solution beyond λ = 3.5138, and y(½) = 2 log cosh(θ/4) for θ = √(2λ) cosh(θ/4)."""
    theta, V = 4.0, hv.H1(hv.interval_mesh(16), 3, dirichlet=True)
    bratu = lambda y, u, v: (inner(grad(y), grad(v)) - u[0] * ufl.exp(y) * v) * dx
    seen = [0.5], [2 * np.log(np.cosh(theta / 4))]
    problem = hv.ControlProblem(V, hv.Euclidean(1), bratu, None, observations=seen)
    for method in None, "newton":
        found = hv.solve(problem, method).solution.coefficients[0]
        assert found == pytest.approx((theta / np.cosh(theta / 4)) ** 2 / 2, rel=1e-6)
    with pytest.raises(ValueError, match="at the start, Newton's method could not solve the state equation"):
        hv.solve(problem, start=[4])


def coupled(y, v, source, a, b):
    """The first field has the unit a, and the second b."""
    reaction = 50 * b * ((y[1] / b) ** 3 - y[0] / a)
    return (inner(grad(y), grad(v)) - 20 * a * source * v[0] + reaction * v[1]) * dx


@pytest.mark.parametrize(("a", "b"), [(1e7, 1e-6), (1e12, 1e-3)])
def test_each_field_of_the_state_may_have_its_own_units(a, b):
    mesh = hv.rectangle_mesh(6)
    W = hv.ProductSpace(*[hv.H1(mesh, dirichlet=True)] * 2)

    def least(a, b):
        cost = lambda y, u: ((y[1] / b - 0.8) ** 2 + u**2 / 100) * dx
        return hv.solve(hv.ControlProblem(W, hv.L2(mesh), lambda y, u, v: coupled(y, v, u, a, b), cost)).objective

    assert least(a, b) == pytest.approx(least(1, 1), rel=1e-8)


def test_multigrid_resolves_a_field_in_small_units():
    mesh = hv.rectangle_mesh(104)
    W, U = hv.ProductSpace(*[hv.H1(mesh, dirichlet=True)] * 2), hv.L2(mesh)

    def gradient(a, b):
        equation = lambda y, u, v: (inner(grad(y), grad(v)) - a * u * v[0] - b * y[0] / a * v[1]) * dx
        return hv.ControlProblem(W, U, equation, lambda y, u: (y[1] / b - 1) ** 2 * dx).gradient(U.interpolate(1))

    plain = gradient(1, 1)
    assert (gradient(1e7, 1e-6) - plain).norm() < 1e-7 * plain.norm()


def test_a_factor_in_tiny_units_is_solved_as_well_as_in_plain_ones():
    W = hv.ProductSpace(*[hv.H1(hv.rectangle_mesh(6), dirichlet=True)] * 2)

    def second(a, b):
        F = hv.WeakForm(W, lambda y, v: coupled(y, v, 1, a, b))
        return hv.solve(hv.VariationalInequality(F, W)).solution[1].coefficients / b

    assert second(1e7, 1e-6) == pytest.approx(second(1, 1), rel=1e-7)


def test_bounds_on_state_and_control_with_a_tiny_cost():
    V = hv.H1(hv.rectangle_mesh(20), dirichlet=True)
    A, C = hv.EllipticOperator(V, 0.1, advection=[1, 0]), hv.Box(hv.L2(V.mesh, 1, continuous=True), 0, 5)
    problem = hv.OptimalControl(A, C, 1, cost=1e-6, sparsity=1e-3, state_bounds=hv.Box(V, upper=0.2))
    state = problem.state(hv.solve(problem, max_iterations=45).solution)
    assert state.coefficients.max() == pytest.approx(0.2, abs=1e-8)


def test_state_bounds_and_boundary_values_match_the_operator_form():
    V, U = hv.H1(MESH), hv.L2(MESH)
    options = {"fixed": {True: 0.1}, "state_bounds": hv.Box(V, upper=0.15)}
    expected = hv.solve(hv.OptimalControl(hv.EllipticOperator(V), U, 1, cost=0.01, **options)).solution
    problem = hv.ControlProblem(V, U, poisson, tracking, 1, **options)
    assert (hv.solve(problem).solution - expected).norm() < 1e-6
    assert problem.state(expected).coefficients.max() == pytest.approx(0.15)


@pytest.mark.parametrize("seed", range(6))
def test_the_trust_region_leaves_saddles_for_a_minimum(seed):
    """The double well (u² − 1)²/4 + 0.1|u| on u ≤ 0.8 is least at 0.8, 0, or the root of u³ − u = 0.1 near −1."""
    H = hv.L2(hv.interval_mesh(20, grading=2))
    well = hv.Functional(H, lambda u: (u**2 - 1) ** 2 / 4 * dx)
    problem = hv.Minimization(well, well.gradient, hv.Box(H, upper=0.8), nonsmooth=hv.L1Norm(H, 0.1))
    u = hv.solve(problem, hv.TrustRegion(), start=H.random(seed) / 3).solution.coefficients
    assert np.abs(u[:, None] - [0.8, 0, np.roots([1, 0, -1, -0.1]).min()]).min(axis=1).max() < 1e-6


def test_bad_control_problems():
    V, U = hv.H1(MESH, dirichlet=True), hv.L2(MESH)
    for make, message in [
        (lambda: hv.ControlProblem(V, U, semilinear, curved, state_bounds=hv.Box(V, 0)), "nonconvex set"),
        (lambda: hv.ControlProblem(V, hv.L2(hv.rectangle_mesh(5)), semilinear, curved), "state's mesh"),
        (lambda: hv.ControlProblem(V, hv.L2(MESH.boundary("top")), semilinear, curved), "use it with ds"),
        (lambda: hv.ControlProblem(hv.H1(MESH), U, poisson, tracking, 1), "singular"),
        (lambda: hv.ControlProblem(V, U, semilinear, curved, observations=([0.5, 0.5], [1, 2])), "1 points"),
        (lambda: hv.ControlProblem(V, U, lambda y, u, v: y * u * dx, curved), "not linear in v"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            make()
