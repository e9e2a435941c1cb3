"""Mistakes that similar libraries make in silence. Others stand with the parts that they concern."""

import os
import subprocess
import sys

import numpy as np
import pytest

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS
from hilbertvi.spaces.linalg import factorization


def test_inner_counts_are_flat_on_graded_meshes():
    study = hv.refinement_study(PROBLEMS["poisson-control"].build, [hv.rectangle_mesh(n, grading=3) for n in (8, 64)])
    assert study.levels[1].inner_iterations <= study.levels[0].inner_iterations + 1


def test_the_mass_matrix_is_factorised_once(monkeypatch):
    calls, original = [], factorization._factorize
    monkeypatch.setattr(factorization, "_factorize", lambda *arguments: calls.append(0) or original(*arguments))
    H = hv.L2(hv.rectangle_mesh(8), 1, continuous=True)
    for k in range(5):
        assert H.load(k).l2_error(k) < 1e-12
    assert len(calls) == 1


def test_a_gradient_does_not_depend_on_what_was_solved_before():
    V = hv.H1(hv.interval_mesh(8), dirichlet=True, mass=0)
    hv.solve(hv.VariationalInequality(hv.Identity(V) - V.load(9), hv.Box(V, upper=0.5)))
    assert V.load(1)([0, 0.5, 1]) == pytest.approx([0, 1 / 8, 0])


def test_quadratic_bounds_say_that_they_hold_at_the_nodes():
    H = hv.L2(hv.interval_mesh(1), 2)
    with pytest.warns(hv.ConvergenceWarning, match="passes a bound by 0.125"):
        result = hv.solve(hv.VariationalInequality(hv.Identity(H) - H.vector([0, 0, 1]), hv.Box(H, lower=0)))
    assert result.solution(0.25) == pytest.approx(-1 / 8)
    assert "nodes only" in str(result)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_notebook_pictures_keep_names_as_text(dim):
    grid = (hv.interval_mesh, hv.rectangle_mesh, hv.box_mesh)[dim - 1](2)
    mesh = hv.Mesh(grid.points, grid.cells, {r"_$\bad$<b>": grid.boundaries["left"]})
    for thing in (mesh, hv.H1(mesh).random(0), hv.L2(mesh.boundary(r"_$\bad$<b>")).random(0)):
        assert thing._repr_png_().startswith(b"\x89PNG")


def test_a_loop_variable_is_read_when_the_space_is_built():
    scale = 1.0
    V = hv.H1(hv.interval_mesh(4), stiffness=lambda x: scale)
    scale = 100.0
    assert V.interpolate(np.positive).norm() ** 2 == pytest.approx(4 / 3)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
@pytest.mark.parametrize(
    "arguments",
    [
        "volterra --cells 1000000000000",
        "volterra --cells 100000000",
        "hemisphere --cells 1000000",
        "hemisphere --cells 400 --degree 16",
        "mixed-norms --cells 1000000000000",
        "crowd --cells 100000 --method path-following",
    ],
)
def test_huge_requests_are_refused_under_a_memory_cap(arguments):
    program = "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (2**31,) * 2)"
    program += "; from hilbertvi.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", program, "study", *arguments.split()]
    run = subprocess.run(
        command, capture_output=True, text=True, timeout=60, env={**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    )
    assert run.returncode == 2
    assert any(words in run.stderr for words in ("limit", "GiB", "at most"))


def _distance_to_a_ramp():
    H = hv.L2(hv.interval_mesh(16, grading=2))
    u = H.project(lambda t: t)
    return H, u, lambda v: (v - u).norm() ** 2 / 2


@pytest.mark.parametrize("slip", ["partial derivatives", "sign"])
def test_a_gradient_that_does_not_fit_its_objective_is_reported(slip):
    H, u, objective = _distance_to_a_ramp()
    gradient = (lambda v: v + u) if slip == "sign" else lambda v: H.vector(H.dual(v - u))
    with pytest.warns(hv.ConvergenceWarning, match="does not fit the objective"):
        hv.solve(hv.Minimization(objective, gradient, hv.Hyperplane(H.project(1), 0)))
    assert hv.solve(hv.Minimization(objective, lambda v: v - u, hv.Hyperplane(H.project(1), 0))).objective == (
        pytest.approx(1 / 8)
    )


def test_swapped_objective_and_gradient():
    H, u, objective = _distance_to_a_ramp()
    with pytest.raises(TypeError, match="The order is"):
        hv.solve(hv.Minimization(lambda v: v - u, objective, H))


def test_a_build_that_ignores_its_mesh_is_reported():
    H, u, _ = _distance_to_a_ramp()
    with pytest.warns(UserWarning, match="same space for 8 and 32 cells"):
        hv.refinement_study(lambda mesh: hv.VariationalInequality(lambda v: v - u, H), map(hv.interval_mesh, (8, 32)))


@pytest.mark.parametrize(
    "use", [np.sin, np.sum, np.linalg.norm, abs, lambda u: np.maximum(u, 0), lambda u: u**2, lambda u: u[0]]
)
def test_a_vector_used_as_an_array_names_the_remedy(use):
    with pytest.raises(TypeError, match=r"not an array.*pointwise"):
        use(_distance_to_a_ramp()[1])


def test_a_constraint_that_returns_a_truth_value():
    H, u, _ = _distance_to_a_ramp()
    with pytest.raises(TypeError, match="not the truth"):
        hv.solve(hv.VariationalInequality(lambda v: v - u, hv.Sublevel(H, lambda v: v.inner(v) <= 1, lambda v: 2 * v)))


@pytest.mark.parametrize("f", [lambda x, y: x * y, lambda x: x[:, 0]])
def test_a_function_that_misreads_its_points(f):
    with pytest.raises((TypeError, IndexError), match=r"write x\[0\]"):
        hv.L2(hv.rectangle_mesh(4)).integrate(f)
