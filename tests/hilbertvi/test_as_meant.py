"""Ordinary input that is easy to misread gives the right value, or a message that names the cause."""

import functools
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import hilbertvi as hv
from hilbertvi import cli

SQUARE = hv.rectangle_mesh(16)


def halves(cells=8, dim=2):
    grid = (hv.interval_mesh, hv.rectangle_mesh, hv.box_mesh)[dim - 1](cells)
    left = grid.points[grid.cells, 0].mean(axis=1) < 0.5
    return hv.Mesh(grid.points, grid.cells, grid.boundaries, {"steel": left, "air": np.flatnonzero(~left)})


def poisson(V, load, C=None, **coefficients):
    return hv.solve(hv.VariationalInequality(hv.EllipticOperator(V, **coefficients) - load, C or V)).solution


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_bar_of_two_materials(dim, tmp_path):
    V = hv.H1(halves(2, dim).refined(), dirichlet="left")
    u = poisson(V, V.load(1, on="right"), diffusion={"steel": 100, "air": np.eye(dim) if dim > 1 else 1})
    assert u([0.75] * dim) == pytest.approx(0.005 + 0.25)
    hv.save(tmp_path / "u.npz", u)
    assert hv.load(tmp_path / "u.npz").space.integrate(1, on="air") == pytest.approx(0.5)


@pytest.mark.parametrize("space", [hv.L2, hv.H1, hv.Quadrature, lambda mesh: hv.Quadrature(mesh, rule="trapezoid")])
def test_functions_by_region(space):
    V = space(halves())
    f = {"steel": lambda x: x[0], "air": 3}
    assert V.integrate(f) == pytest.approx(0.125 + 1.5)
    assert V.integrate(hv.pointwise(np.negative, f), on="air") == pytest.approx(-1.5)
    assert V.load(2, on=["air"]).inner(V.project(1)) == pytest.approx(1)
    assert V.integrate(f, on="top") == pytest.approx(0.125 + 1.5)
    assert hv.L1Norm(V, {"air": 4})(V.project(-1)) == pytest.approx(2)


def test_bounds_by_region():
    V = hv.H1(halves(), dirichlet=True)
    u = poisson(V, V.load(100), hv.Box(V, upper={"steel": 0.1, "air": 0.2}))
    assert [u([x, 0.5]) for x in (0.25, 0.5, 0.75)] == pytest.approx([0.1, 0.1, 0.2])


@pytest.mark.parametrize(
    ("f", "words"), [({"steel": 1}, "value for 'air'"), ({"iron": 1}, "no region 'iron'"), ({"top": 1}, "use on=")]
)
def test_regions_that_do_not_cover_the_mesh(f, words):
    with pytest.raises(ValueError, match=words):
        hv.H1(halves()).load(f)


@pytest.mark.parametrize(
    ("f", "integral", "accuracy"),
    [
        (lambda x: x[0] * np.linalg.norm(x) ** 2, 5 / 12, 1e-10),
        (lambda x: x[0] * np.linalg.norm(np.array([x[0], x[1]])) ** 2, 5 / 12, 1e-10),
        (lambda x: x[0] * sum(x) + 0 * np.sum(x), 7 / 12, 1e-10),
        (lambda x: x[0] * x.mean(), 7 / 24, 1e-10),
        (lambda x: np.where(np.linalg.norm(x - 0.5) < 0.05, x[0], 0), np.pi * 0.05**2 / 2, 1e-2),
        (lambda x: np.where(np.abs(x - 0.5).max() < 0.25, x[0], 0), 0.125, 1e-5),
        (lambda x: x[0] * np.all(x < 0.5), 1 / 16, 1e-5),
    ],
)
def test_a_function_of_one_point_that_accepts_arrays(f, integral, accuracy):
    assert hv.L2(SQUARE).integrate(f) == pytest.approx(integral, rel=accuracy)


def test_such_functions_as_fields_and_in_pointwise():
    V = hv.H1(SQUARE)
    one, ramp = V.project(1), V.interpolate(lambda x: x[0])
    wind = hv.EllipticOperator(V, 0, lambda x: x * np.linalg.norm(x) ** 2)
    assert wind(ramp).inner(one) == pytest.approx(5 / 12)
    assert V.integrate(hv.pointwise(lambda u: u * np.linalg.norm(u), ramp)) == pytest.approx(1 / 3)


def test_a_vectorised_function_is_given_its_points_in_bulk():
    sizes = []

    def f(x):
        sizes.append(x.shape[1])
        assert np.all(x >= 0)
        x *= 2
        return np.linalg.norm(x, axis=0) ** 2

    assert hv.L2(hv.rectangle_mesh(128)).integrate(f) == pytest.approx(8 / 3)
    assert len(sizes) < sum(sizes) / 1000


def test_masked_arrays():
    H, masked = hv.Euclidean(2), np.ma.array([1, 2], mask=[False, True])
    assert hv.Box(H, upper=masked).project(H.vector([5, 5])).coefficients.tolist() == [1, 5]
    with pytest.raises(ValueError, match="masked"):
        H.vector(masked)
    with pytest.raises(ValueError, match="masked"):
        hv.L2(SQUARE).integrate(lambda x: np.ma.masked_less(x[0], 0.5))


def test_points_as_rows_and_vectors_as_arrays():
    u = hv.H1(SQUARE).interpolate(lambda x: x[0])
    with pytest.warns(UserWarning, match="rows or columns"):
        u([(0.1, 0.2), (0.3, 0.4)])
    with pytest.raises(TypeError, match="coefficients"):
        np.array(u)
    assert np.array([u, u], dtype=object)[1] is u


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_doubled_points_and_cells(unit):
    points = unit * np.vstack([SQUARE.points, SQUARE.points + np.array([1 + 1e-14, 0])])
    cells = np.vstack([SQUARE.cells, SQUARE.cells + len(SQUARE.points)])
    with pytest.warns(UserWarning, match="17 points coincide"):
        hv.Mesh(points, cells)
    V = hv.H1(hv.Mesh(points, cells, merge=True), 2, dirichlet=True, mass=0)
    assert V.load(1)([unit, unit / 2]) == pytest.approx(0.1139 * unit**2, rel=1e-3)
    with pytest.raises(ValueError, match="listed twice"):
        hv.Mesh(SQUARE.points, np.vstack([SQUARE.cells, SQUARE.cells[7, ::-1]]))


def test_the_fine_end_of_a_graded_mesh_is_no_seam():
    graded = hv.rectangle_mesh(30, grading=8)
    assert len(hv.Mesh(graded.points, graded.cells, merge=True).points) == 31**2


@pytest.mark.parametrize("mesh", [hv.interval_mesh(8), hv.rectangle_mesh(8), hv.box_mesh(4)], ids=repr)
def test_a_predicate_that_holds_inside(mesh):
    V = hv.H1(mesh, 2, dirichlet=lambda x: np.isclose(np.sin(2 * np.pi * x[0]), 0))
    assert poisson(V, V.load(8))([0.25] * mesh.dim) == pytest.approx(0.25)


def test_a_predicate_for_a_band_or_a_reentrant_edge_means_the_boundary():
    assert hv.L2(SQUARE).integrate(1, on=lambda x: x[0] <= 0.5) == pytest.approx(2)
    ell = hv.Mesh(SQUARE.points, SQUARE.cells[SQUARE.points[SQUARE.cells].mean(axis=1).min(axis=1) < 0.5])
    with pytest.warns(UserWarning, match="interior facets"):
        assert hv.L2(ell).integrate(1, on=lambda x: np.isclose(x[0], 0.5)) == pytest.approx(0.5)


def test_an_overshoot_between_the_nodes_is_reported_with_its_size():
    H = hv.L2(hv.box_mesh(2), 2, continuous=True)
    C, target = hv.Box(H, lower=0), H.project(-1)
    with pytest.warns(UserWarning, match="passes a bound"):
        C.project(target)
    with pytest.warns(hv.ConvergenceWarning, match="passes a bound"):
        result = hv.solve(hv.VariationalInequality(hv.Identity(H) - target, C))
    lowest = result.solution(np.random.default_rng(0).random((3, 20_000))).min()
    assert result.details["overshoot"] == pytest.approx(-lowest, rel=0.1)


def nearest(mesh, f=1.0):
    H = hv.L2(mesh)
    return hv.VariationalInequality(hv.Identity(H) - H.project(lambda t: min(f, 9) * t), H)


def test_a_study_from_fine_to_coarse():
    meshes = [hv.interval_mesh(n) for n in (4, 16, 64)]
    up, down = ([level.error for level in hv.refinement_study(nearest, m).levels] for m in (meshes, meshes[::-1]))
    assert down[::-1] == up


class Scaled:
    def __init__(self, f):
        self.f = f

    def __call__(self, mesh):
        return nearest(mesh, self.f)


def test_a_sweep_knows_a_run_by_all_that_decides_it(tmp_path):
    def row(build=nearest, step=0.5, **options):
        found = hv.sweep(build, [hv.interval_mesh(4)], None, {"pg": hv.ProjectedGradient(step)}, **options).rows[0]
        return found["error"], found["iterations"], found["seconds"]

    closure = lambda f: lambda mesh: nearest(mesh, f)
    for i, family in enumerate([lambda f: functools.partial(nearest, f=f), closure, Scaled]):
        options = {"exact": lambda: 0, "path": tmp_path / f"{i}.json"}
        eight, one = row(family(8), **options), row(family(1), **options)
        assert eight[0] == pytest.approx(8 * one[0])
        assert [r["error"] for r in hv.load_sweep(options["path"]).rows] == [one[0]]
        assert (row(family(8), **options), row(family(1), **options)) == (eight, one)
    assert row(Scaled(1), 0.1, **options)[1] > one[1]
    assert row(Scaled(1), start=1e6, **options)[1] > one[1]
    assert row(Scaled(1), exact=lambda: 5, path=options["path"])[0] > 4
    unknowable = Scaled(1)
    unknowable.lock = threading.Lock()
    assert row(unknowable, **options)[2] != row(unknowable, **options)[2]


def test_a_sweep_resumes_in_another_process_until_a_global_changes(tmp_path):
    script = """
import sys
import hilbertvi as hv
F = float(sys.argv[1])
def build(mesh, cap):
    H = hv.L2(mesh)
    return hv.VariationalInequality(hv.Identity(H) - H.project(F), hv.Box(H, upper=cap))
hv.sweep(build, [hv.interval_mesh(2)], {"cap": [float("inf")]}, path=sys.argv[2])
print(hv.load_sweep(sys.argv[2]).rows[0]["seconds"])
"""
    run = lambda f: subprocess.check_output([sys.executable, "-c", script, f, tmp_path / "s.json"], text=True)
    first, resumed, changed = map(run, "112")
    assert first == resumed != changed
    assert hv.load_sweep(tmp_path / "s.json").rows[0]["cap"] == np.inf


def test_a_sweep_runs_again_if_a_file_that_build_reads_has_changed(tmp_path):
    def row(value):
        np.savetxt(tmp_path / "f.txt", [value])
        return hv.sweep(build, [hv.interval_mesh(4)], exact=lambda: 0, path=tmp_path / "s.json").rows[0]

    build = lambda mesh: nearest(mesh, float(np.loadtxt(tmp_path / "f.txt")))
    eight, one = row(8), row(1)
    assert eight["error"] == pytest.approx(8 * one["error"])
    assert row(8) == eight


def test_a_sweep_of_format_1_is_run_again_and_kept(tmp_path):
    old = json.loads((Path(__file__).parents[1] / "fixtures/sweep-format-1.json").read_text())
    (path := tmp_path / "s.json").write_text(json.dumps(old))
    build = functools.partial(lambda mesh: nearest(mesh))
    build.func.__name__, stopping = old["sweep"]["problem"], {k: v for k, v in old["sweep"].items() if k != "problem"}
    hv.sweep(build, [hv.interval_mesh(2)], path=path, **stopping)
    assert len(json.loads(path.read_text())["earlier"]) == len(old["runs"])


COMMAND = [sys.executable, "-m", "hilbertvi"]


def test_ctrl_c_under_jobs_saves_what_has_finished(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import pathlib, time\nimport hilbertvi as hv\n"
        "def build(mesh):\n"
        "    if mesh.num_cells > 2:\n"
        "        pathlib.Path(__file__).with_name(str(mesh.num_cells)).touch()\n"
        "        time.sleep(600)\n"
        "    return hv.VariationalInequality(lambda x: x, hv.L2(mesh))\n"
    )
    arguments = [
        "study",
        f"{tmp_path}/slow.py:build",
        "--cells",
        "2",
        "4",
        "8",
        "--jobs",
        "1",
        "--json",
        tmp_path / "s.json",
    ]
    interruptible = functools.partial(signal.signal, signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(
        [*COMMAND, *arguments], stderr=subprocess.PIPE, start_new_session=True, preexec_fn=interruptible
    ) as run:
        while not (tmp_path / "4").exists() and run.poll() is None:
            time.sleep(0.05)
        time.sleep(0.5)
        os.killpg(run.pid, signal.SIGINT)
        assert b"Traceback" not in run.communicate(timeout=100)[1]
    assert [level.cells for level in hv.load_study(tmp_path / "s.json").levels] == [2]
    assert not (tmp_path / "8").exists()


def test_standard_output_is_appended_to_in_any_encoding(tmp_path):
    (log := tmp_path / "log").write_text("earlier\n")
    with log.open("a") as stream:
        for arguments in (["list"], ["solve", "volterra", "--csv", "/dev/stdout"]):
            subprocess.run(
                [*COMMAND, *arguments], stdout=stream, check=True, env={**os.environ, "PYTHONIOENCODING": "cp1252"}
            )
    text = log.read_text("cp1252")
    assert text.startswith("earlier\n")
    assert "Methods:" in text
    assert "cells,dofs" in text


def test_one_failed_output_does_not_skip_the_others(tmp_path):
    assert cli.main(["solve", "volterra", "--json", "/dev/full", "--csv", str(tmp_path / "a.csv")]) == 2
    assert (tmp_path / "a.csv").exists()


def test_two_methods_are_refused(capsys):
    with pytest.raises(SystemExit):
        cli.main(["solve", "volterra", "--method", "newton", "--method", "fspa"])
    assert "twice" in capsys.readouterr().err


def test_overwriting_keeps_the_owner(tmp_path):
    (path := tmp_path / "u.npz").touch()
    groups = [54321] if os.geteuid() == 0 else [group for group in os.getgroups() if group != path.stat().st_gid]
    if not groups:
        pytest.skip("this user cannot give a file to another group")
    os.chown(path, -1, groups[0])
    hv.save(path, hv.Euclidean(1).zero())
    assert path.stat().st_gid == groups[0]


def test_pictures_and_rules_that_make_no_sense_say_so():
    u = hv.H1(SQUARE).interpolate(lambda x: x[0])
    assert u.plot(levels=[0, 0.5, 1]).collections[0].levels.tolist() == [0, 0.5, 1]
    with pytest.raises(TypeError, match="flat axes"):
        hv.L2(SQUARE).zero().plot(plt.figure().add_subplot(projection="3d"))
    with pytest.raises(ValueError, match="end points"):
        hv.Quadrature(hv.interval_mesh(2).boundary())
    plt.close("all")
