import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

ROOT = Path(__file__).parents[2]


def launch(ranks, *arguments):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = ["mpiexec", "-n", str(ranks), sys.executable, *arguments]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=300)


def output(ranks, name):
    run = launch(ranks, "tests/mpi/ranks.py", name)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_methods_agree_on_one_and_two_ranks():
    one, two = output(1, "methods"), output(2, "methods")
    for name, (converged, iterations, error, _) in two.items():
        assert converged, name
        assert abs(iterations - one[name][1]) <= 1, name
        assert max(error, one[name][2]) < (1e-2 if "fspa" in name else 1e-7), name


def ours(name):
    if name == "obstacle":
        return PROBLEMS["hemisphere"].build(PROBLEMS["hemisphere"].mesh(32))
    mesh = hv.rectangle_mesh(16)
    if name == "control":
        A = hv.EllipticOperator(hv.H1(mesh, dirichlet=True))
        return hv.OptimalControl(A, hv.Box(hv.L2(mesh), -0.5, 1), lambda x: x[0] - x[1] ** 2, cost=1e-2)
    V = hv.H1(mesh)
    F = hv.Identity(V) + hv.PointwiseOperator(V, lambda u: u**3) - V.load(lambda x: 30 * x[0])
    return hv.VariationalInequality(F, hv.Box(V, upper=2.5))


@pytest.mark.parametrize("name", ["obstacle", "control", "semilinear"])
def test_dolfinx_agrees_with_our_elements(name):
    reference, runs = hv.solve(ours(name), tol=1e-10).solution, [output(ranks, name) for ranks in (1, 2)]
    assert abs(runs[0]["iterations"] - runs[1]["iterations"]) <= 1
    for run in runs:
        values = np.array(run["values"]).T
        assert run["converged"]
        assert np.abs(reference(values[:2]) - values[2]).max() < 1e-8


def test_vectors_are_carried_between_meshes_on_two_ranks():
    errors, steps = output(2, "transfers")
    assert max(errors) < 1e-12
    assert max(steps) <= 6


def test_a_users_solver_is_shared_safely_and_refined():
    errors, tolerance = output(2, "users_solvers")
    assert max(errors) < 1e-11
    assert tolerance == 1e-3


def test_objects_of_another_space_are_refused():
    messages = output(2, "foreign_objects")
    assert ["another space" in message for message in messages] == [True] * 4 + [False]


def test_an_error_on_one_rank_ends_them_all():
    run = launch(2, "tests/mpi/ranks.py", "error_on_one_rank")
    assert run.returncode != 0
    assert "ZeroDivisionError" in run.stderr


def test_only_rank_zero_prints():
    assert launch(2, "tests/mpi/ranks.py", "noisy").stderr.count("reached the iteration limit") == 1


def test_a_study_on_an_mpi_executor():
    assert output(2, "study") == pytest.approx([0.25 / 12**0.5, 0.125 / 12**0.5])


@pytest.mark.parametrize("script", ["obstacle", "poisson_control"])
@pytest.mark.parametrize("ranks", [1, 2])
def test_examples(script, ranks):
    assert launch(ranks, f"examples/mpi/{script}.py", "16").stdout.count(" converged") == 1


def test_the_manuals_fenicsx_example_gives_our_answer(tmp_path):
    page = (ROOT / "docs/coming-from.md").read_text(encoding="utf-8")
    (script := tmp_path / "obstacle.py").write_text(page.partition("```py\n")[2].partition("```")[0], encoding="utf-8")
    assert f"```text\n{launch(1, str(script)).stdout}```" in page
