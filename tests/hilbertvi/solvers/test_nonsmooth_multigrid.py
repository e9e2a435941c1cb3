"""Terms on single nodes, by the box kernel with its library sweeps and with its compiled ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from unstructured import quadratic_programme, scattered, shaken

import hilbertvi as hv
from hilbertvi.spaces.qp.levels import Level
from hilbertvi.spaces.qp.node_terms import NodeTerms
from hilbertvi.spaces.qp.obstacle import Obstacle


@pytest.fixture(params=["library", "compiled"])
def either_way(request):
    if request.param == "compiled":
        request.getfixturevalue("compiled")


def membrane(seed):
    rng, V = np.random.default_rng(seed), hv.H1(scattered(30, seed), dirichlet=True)
    a, b, c = rng.uniform(3, 9, 3)
    A = hv.EllipticOperator(V, lambda x: 1 + 30 * (x[0] + x[1] > a / 6), reaction=b)
    return V, A, V.load(lambda x: 300 * np.sin(a * x[0] + c * x[1])), rng


@pytest.mark.parametrize("seed", range(3))
def test_two_sided_bounds_with_an_l1_term_agree_with_piqp(either_way, seed):
    V, A, f, _ = membrane(seed)
    box, term = hv.Box(V, -0.08, lambda x: 0.05 + x[0] / 10), hv.L1Norm(V, 100)
    u = hv.solve(hv.VariationalInequality(A - f, box, nonsmooth=term)).solution.coefficients
    # The positive and the negative part as separate unknowns.
    K, load, weights = A.form_matrix(), V.dual(f), term.l1_weights
    limits = {"x_l": np.zeros(2 * V.dim), "x_u": np.append(box.upper_values, -box.lower_values)}
    parts = quadratic_programme(sp.block_array([[K, -K], [-K, K]]), np.append(weights - load, weights + load), **limits)
    assert u == pytest.approx(parts[: V.dim] - parts[V.dim :], abs=1e-7)
    assert min((u == 0).sum(), (u == -0.08).sum() + (u == box.upper_values).sum()) > 5


@pytest.mark.parametrize("seed", range(3))
def test_the_energy_falls_in_every_step_from_a_wild_start(either_way, seed, monkeypatch):
    V, A, f, rng = membrane(seed)
    level, terms = Level(A.form_matrix(), True, V.layout), NodeTerms(*rng.random((2, V.dim)) * [[-0.1], [0.1]])
    problem, energies, smoothed = Obstacle(level, V.dual(f), terms).renumbered(), [], level.smoothed

    def watched(x, *arguments):
        energies.append(x @ (level.multiply(x) / 2 - problem.b))
        return smoothed(x, *arguments)

    monkeypatch.setattr(level, "smoothed", watched)
    found = problem.active_sets(rng.standard_normal(V.dim), 1e-10, max_steps=40)
    assert len(energies) > 2 and (np.diff(energies) < 1e-12).all()
    exact = quadratic_programme(A.form_matrix(), -V.dual(f), x_l=terms.lower, x_u=terms.upper)
    assert level.back(found.x) == pytest.approx(exact, abs=1e-7)


def pressed_block(mesh, bound):
    V = hv.H1(mesh, components=mesh.dim)
    top = [3e-4, -2e-4, 1e-4][: mesh.dim]
    ridge = hv.Contact(V, "bottom", lambda x: 1e-3 * (x[0] - 0.5) ** 2, fixed={"top": top})
    return hv.VariationalInequality(hv.Elasticity(V, 2e11, 0.3), ridge, nonsmooth=hv.Friction(V, "bottom", bound))


@pytest.mark.parametrize("mesh", [hv.rectangle_mesh(21), hv.box_mesh(7)], ids=["2D", "3D"])
def test_friction_on_a_slanted_side_agrees_with_the_interior_point_method(either_way, mesh):
    mesh = shaken(mesh)
    slanted = hv.Mesh(mesh.points + 0.2 * mesh.points[:, :1] * np.eye(mesh.dim)[1], mesh.cells, mesh.boundaries)
    problem = pressed_block(slanted, 1.5e7)
    result, other = hv.solve(problem), hv.solve(problem, "interior-point")
    assert result.stages == ("active-set-newton",) and result.details["newton_steps"] < 15
    assert (result.solution - other.solution).norm() < 1e-6 * other.solution.norm()
    assert (result.multipliers - other.multipliers).norm() < 1e-6 * other.multipliers.norm()


def test_the_work_for_friction_does_not_grow_on_graded_meshes():
    results = [hv.solve(pressed_block(hv.rectangle_mesh(n, grading=1.3), 1.5e7)) for n in (24, 64)]
    assert results[1].details["newton_steps"] <= results[0].details["newton_steps"] + 3


def sheared(dim, pull):
    """A free block, pressed onto a plane by 10 and pulled along it. Friction can bear a pull of 1."""
    V = hv.H1(hv.rectangle_mesh(6) if dim == 2 else hv.box_mesh(3), components=dim)
    F = hv.Elasticity(V, 1e4, 0) - V.load([0, -10, 0][:dim], on="top") - V.load([pull, 0, 0][:dim], on="bottom")
    return hv.VariationalInequality(F, hv.Contact(V, "bottom"), nonsmooth=hv.Friction(V, "bottom", 1))


@pytest.mark.parametrize("dim", [2, 3])
def test_friction_alone_holds_a_block_against_what_it_can_bear(dim):
    result = hv.solve(sheared(dim, 0.95))
    assert result.stages == ("active-set-newton",)
    assert result.solution.l2_error([0, lambda x: -1e-3 * x[1], 0][:dim]) < 1e-11
    assert result.multipliers.l2_error(10) < 1e-6


def test_a_pull_beyond_friction_is_named():
    with pytest.warns(hv.ConvergenceWarning, match="more than friction can bear"):
        assert not hv.solve(sheared(2, 1.2)).converged


def test_a_load_in_an_operator_needs_no_riesz_map(monkeypatch):
    V = hv.H1(hv.rectangle_mesh(8), dirichlet=True)
    with monkeypatch.context() as patch:
        patch.setattr(type(V.metric), "solve", None)
        F = hv.EllipticOperator(V) - 2 * V.load(1) + V.load(3)
        assert hv.solve(hv.VariationalInequality(F, hv.Box(V, lower=-0.05))).solution([0.5, 0.5]) == -0.05
    assert V.metric.apply(F(V.zero()).coefficients) == pytest.approx(1 / 64)
