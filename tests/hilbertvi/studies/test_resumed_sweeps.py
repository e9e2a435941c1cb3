"""A sweep keeps a stored run only if nothing that decides it has changed."""

import functools
import json
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import hilbertvi as hv


def nearest(mesh, f=1.0):
    H = hv.L2(mesh)
    return hv.VariationalInequality(hv.Identity(H) - H.project(lambda t: min(f, 9) * t), H)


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
    old = json.loads((Path(__file__).parents[2] / "fixtures/sweep-format-1.json").read_text())
    (path := tmp_path / "s.json").write_text(json.dumps(old))
    build = functools.partial(lambda mesh: nearest(mesh))
    build.func.__name__, stopping = old["sweep"]["problem"], {k: v for k, v in old["sweep"].items() if k != "problem"}
    hv.sweep(build, [hv.interval_mesh(2)], path=path, **stopping)
    assert len(json.loads(path.read_text())["earlier"]) == len(old["runs"])
