"""Nonlinear energies, bounds on gradients and the total variation."""

import numpy as np
import pytest
import ufl

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS


def energy(problem, u):
    F = problem.operator
    return (F(u) + F(0 * u)).inner(u) / 2 + (problem.nonsmooth(u) if problem.nonsmooth else 0)


@pytest.mark.parametrize(
    ("name", "energies"), [("plastic-torsion", (-1.20239678, -1.20407816)), ("bingham", (-0.48413356, -0.48666639))]
)
def test_energies_agree_with_clarabel_and_counts_are_flat(name, energies):
    for cells, expected in zip((32, 64), energies, strict=True):
        problem = PROBLEMS[name].build(hv.rectangle_mesh(cells))
        assert energy(problem, hv.solve(problem).solution) == pytest.approx(expected, abs=1e-7)
    counts = [hv.solve(PROBLEMS[name].build(hv.rectangle_mesh(n, grading=2))).iterations for n in (16, 64)]
    assert max(counts) <= 1.5 * min(counts)


@pytest.mark.parametrize("seed", range(12))
def test_the_status_is_true_in_any_units(seed):
    """In 1D the slope on each cell is known: it is the flux of the load, clipped or shrunk."""
    rng = np.random.default_rng(seed)
    length, stiffness, slope = 10 ** rng.uniform(-6, 6, 3)
    mesh = hv.interval_mesh(int(rng.integers(5, 300)), (0, length), grading=rng.uniform(1, 3))
    V, level = hv.H1(mesh, dirichlet="left", mass=0), rng.uniform(0.1, 0.9) * slope
    F, G = hv.EllipticOperator(V, stiffness) - V.load(stiffness * slope / length), hv.Gradient(V)
    free = hv.L2(mesh).project(lambda x: slope * (1 - x / length)).coefficients
    bounded = hv.VariationalInequality(F, hv.Preimage(G, hv.PointwiseBall(G.codomain, level)))
    shrunk = hv.VariationalInequality(F, V, nonsmooth=hv.TotalVariation(V, stiffness * level))
    for problem, slopes in (bounded, np.minimum(free, level)), (shrunk, np.maximum(free - level, 0)):
        exact = G.codomain.vector(slopes)
        assert (G(hv.solve(problem).solution) - exact).norm() <= 1e-7 * exact.norm()


def test_a_fluid_that_does_not_yield_stays_at_rest():
    assert hv.solve(PROBLEMS["bingham"].build(hv.rectangle_mesh(12), stress=5)).solution.norm() == 0


def test_the_multiplier_of_a_bound_on_the_gradient():
    problem = PROBLEMS["plastic-torsion"].build(hv.rectangle_mesh(10, grading=1.5), degree=2)
    result = hv.solve(problem)
    pull = problem.feasible_set.operator.adjoint(result.multipliers)
    assert (problem.operator(result.solution) + pull).norm() < 1e-6 * pull.norm()


def test_boundary_values_an_obstacle_and_a_nonlinear_energy_together():
    V = hv.H1(hv.interval_mesh(40))
    J, G = hv.Functional(V, lambda u: (ufl.cosh(u.dx(0)) - 1e3 * u) * ufl.dx), hv.Gradient(V)
    C = hv.Intersection(hv.Box(V, upper=1.5, fixed={True: 1}), hv.Preimage(G, hv.PointwiseBall(G.codomain, 2)))
    result = hv.solve(hv.Minimization(J, J.gradient, C))
    assert result.solution.l2_error(lambda x: 1 + np.minimum(2 * np.minimum(x, 1 - x), 0.5)) < 1e-7


def test_denoising_a_step_lowers_it_by_the_weight_over_the_width():
    H = hv.L2(hv.interval_mesh(400), 1, continuous=True)
    u = hv.TotalVariation(H, 0.05).prox(H.project(lambda x: 1.0 * (x < 0.25)), 1)
    assert u([0.1, 0.7]) == pytest.approx([1 - 0.05 / 0.25, 0.05 / 0.75], abs=5e-3)


def test_a_pointwise_ball_projects_where_it_can():
    H = hv.L2(hv.rectangle_mesh(3), components=2)
    assert hv.PointwiseBall(H, 2.5).project(H.project([3, 4])).l2_error([1.5, 2]) < 1e-14
    H = hv.L2(hv.rectangle_mesh(3), 1, components=2)
    problem = hv.VariationalInequality(hv.Identity(H) - H.project([3, 4]), hv.PointwiseBall(H, 2.5))
    assert hv.solve(problem).solution.l2_error([1.5, 2]) < 1e-7


def test_an_empty_set_is_not_converged():
    V = hv.H1(hv.interval_mesh(10))
    G = hv.Gradient(V)
    C = hv.Intersection(hv.Box(V, fixed={"left": 0, "right": 3}), hv.Preimage(G, hv.PointwiseBall(G.codomain)))
    with pytest.warns(hv.ConvergenceWarning, match="no interior"):
        assert not hv.solve(hv.VariationalInequality(hv.EllipticOperator(V), C)).converged


@pytest.mark.parametrize(("name", "options"), [("minimal-surface", {}), ("p-laplace", {"p": 1.5}), ("p-laplace", {})])
def test_nonlinear_energies_converge_in_few_steps(name, options):
    entry, errors = PROBLEMS[name], []
    for cells in 16, 96:
        result = hv.solve(entry.build(entry.mesh(cells), **options))
        errors.append(result.solution.l2_error(entry.solution(**options)))
        assert result.iterations <= 15
    assert errors[0] / errors[1] > 6 ** (1.5 if options or name == "minimal-surface" else 1)


def test_the_free_boundary_and_the_surface_are_drawn():
    entry = PROBLEMS["minimal-surface"]
    problem = entry.build(entry.mesh(32))
    u = hv.solve(problem).solution
    line = u.plot(touching=problem.feasible_set.lower_values).collections[-1].get_paths()[0].vertices
    radii = np.hypot(*line.T)
    assert np.abs(radii[radii < 0.9] - 0.5).max() < 0.08
    assert u.plot(surface=True).zz_dataLim.x1 == pytest.approx(0.8)
