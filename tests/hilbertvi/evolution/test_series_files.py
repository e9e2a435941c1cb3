"""A series is replaced as a whole or not at all."""

import itertools
import os
import shutil
from xml.etree import ElementTree

import meshio
import pytest

import hilbertvi as hv

V = hv.H1(hv.interval_mesh(1))
FOREIGN = ("u_000009.vtu", "u_final.vtu", "u_1_000000.vtu", "u.pvd.new-notes")


def run(value, frames):
    return hv.evolve(hv.EllipticOperator(V), V, value, range(frames))


def values(folder):
    files = [entry.get("file") for entry in ElementTree.parse(folder / "u.pvd").iter("DataSet")]
    return [round(meshio.read(folder / file).point_data["u"][0]) for file in files]


def names(folder):
    """Without the temporary file that any killed write may leave."""
    return {path.name for path in folder.iterdir() if not path.name.startswith(".")}


def before_each_change(monkeypatch, action):
    def wrapped(change):
        return lambda *arguments, **options: (action(), change(*arguments, **options))[1]

    for name in ("replace", "unlink", "rmdir"):
        monkeypatch.setattr(os, name, wrapped(getattr(os, name)))


def states_while_writing(trajectory, folder, monkeypatch):
    """Copies of the folder as a kill would leave it, at each moment."""
    copies = []
    with monkeypatch.context() as patch:
        before_each_change(patch, lambda: copies.append(shutil.copytree(folder, f"{folder}-{len(copies)}")))
        trajectory.write(folder / "u.pvd")
    return [type(folder)(copy) for copy in copies]


def test_a_kill_leaves_one_run_and_the_next_write_clears_up(tmp_path, monkeypatch):
    (folder := tmp_path / "out").mkdir()
    run(1, 4).write(folder / "u.pvd")
    for name in FOREIGN:
        (folder / name).touch()
    last, seen = run(3, 2), set()
    for state in states_while_writing(run(2, 3), folder, monkeypatch):
        seen.add(tuple(values(state)))
        frames = state.glob("u_00000[0-3].vtu")
        assert len({round(meshio.read(path).point_data["u"][0]) for path in frames}) <= 1
        last.write(state / "u.pvd")
        assert values(state) == [3, 3]
        assert names(state) == {"u.pvd", "u_000000.vtu", "u_000001.vtu", *FOREIGN}
    assert seen == {(1, 1, 1, 1), (2, 2, 2)}


def test_ctrl_c_leaves_one_run(tmp_path, monkeypatch):
    old, new = run(1, 3), run(2, 2)
    for moment in itertools.count():
        old.write(tmp_path / "u.pvd")
        before, changes = set(tmp_path.iterdir()), itertools.count()

        def interrupt(moment=moment, changes=changes):
            if next(changes) == moment:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            before_each_change(patch, interrupt)
            try:
                new.write(tmp_path / "u.pvd")
                break
            except KeyboardInterrupt:
                pass
        assert values(tmp_path) == [2, 2] or (values(tmp_path), set(tmp_path.iterdir())) == ([1, 1, 1], before)
    assert names(tmp_path) == {"u.pvd", "u_000000.vtu", "u_000001.vtu"}


@pytest.mark.parametrize("index", ['<a><DataSet file="mine.vtu"/><DataSet file="sub/u_000005.vtu"/></a>', "<a"])
def test_the_files_of_another_program_are_kept(tmp_path, index):
    (tmp_path / "u.pvd").write_text(index)
    for name in ("mine.vtu", "u_000005.vtu"):
        (tmp_path / name).touch()
    run(1, 2).write(tmp_path / "u.pvd")
    assert names(tmp_path) == {"u.pvd", "u_000000.vtu", "u_000001.vtu", "mine.vtu", "u_000005.vtu"}
