"""The order, the grading and the use of the meshes of a study."""

import numpy as np
import pytest

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS


def nearest(mesh, f=1.0):
    H = hv.L2(mesh)
    return hv.VariationalInequality(hv.Identity(H) - H.project(lambda t: min(f, 9) * t), H)


def _distance_to_a_ramp():
    H = hv.L2(hv.interval_mesh(16, grading=2))
    u = H.project(lambda t: t)
    return H, u, lambda v: (v - u).norm() ** 2 / 2


def test_a_study_from_fine_to_coarse():
    meshes = [hv.interval_mesh(n) for n in (4, 16, 64)]
    up, down = ([level.error for level in hv.refinement_study(nearest, m).levels] for m in (meshes, meshes[::-1]))
    assert down[::-1] == up


def test_inner_counts_are_flat_on_graded_meshes():
    study = hv.refinement_study(PROBLEMS["poisson-control"].build, [hv.rectangle_mesh(n, grading=3) for n in (8, 64)])
    assert study.levels[1].inner_iterations <= study.levels[0].inner_iterations + 1


def test_a_build_that_ignores_its_mesh_is_reported():
    H, u, _ = _distance_to_a_ramp()
    with pytest.warns(UserWarning, match="same space for 8 and 32 cells"):
        hv.refinement_study(lambda mesh: hv.VariationalInequality(lambda v: v - u, H), map(hv.interval_mesh, (8, 32)))


def test_rates_on_unevenly_spaced_meshes_without_a_known_solution():
    cells = [10, 20, 30, 40, 50]
    study = hv.refinement_study(nearest, map(hv.interval_mesh, cells))
    assert [level.error for level in study.levels[:-1]] == pytest.approx([1 / (4 * n) for n in cells[:-1]])
    assert [level.rate for level in study.levels[1:-1]] == pytest.approx([1] * 3) and "half as wide" in str(study)
    unrefinable = hv.refinement_study(lambda n: nearest(hv.interval_mesh(n)), cells)
    assert {level.rate for level in unrefinable.levels} == {None} and "unevenly spaced" in str(unrefinable)


def test_a_study_over_the_degree_goes_by_the_unknowns():
    def build(degree):
        H = hv.L2(hv.interval_mesh(1, (-1, 1)), degree)
        return hv.VariationalInequality(hv.Identity(H) - H.project(lambda t: t**2), H)

    study = hv.refinement_study(build, [2, 0, 1])
    assert [level.error for level in study.levels] == [None, pytest.approx(0), pytest.approx((8 / 45) ** 0.5)]
    assert [level.label for level in study.levels] == ["3 unknowns", "1 unknown", "2 unknowns"]
    work = study.plot().axes[2]
    assert work.get_xlabel().startswith("unknowns") and list(work.lines[0].get_xdata()) == [3, 1, 2]


def test_a_study_over_sequences():
    def build(n):
        H = hv.Euclidean(n)
        return hv.VariationalInequality(hv.Identity(H) - H.vector(0.5 ** np.arange(n)), H)

    tail = lambda n: (4.0**-n / 0.75) ** 0.5
    study = hv.refinement_study(build, [2, 4])
    assert study.levels[0].error == pytest.approx((1 / 16 + 1 / 64) ** 0.5) and "2 and 4 unknowns" in str(study)
    known = hv.refinement_study(build, [2, 4], exact=0.5 ** np.arange(60))
    assert [level.error for level in known.levels] == pytest.approx([tail(2), tail(4)])


def test_tables_say_what_meshes_they_used():
    meshes = [PROBLEMS["squeeze"].mesh(800), hv.interval_mesh(4), hv.rectangle_mesh(2, grading=2)]
    tables = [hv.sweep(lambda m: hv.VariationalInequality(lambda x: x, hv.L2(m)), [mesh]) for mesh in meshes]
    assert [table.table().splitlines()[-1] for table in tables] == [
        f"Meshes: graded with 800 cells, of diameters {2.0**-799:.2g} to 0.5.",
        "Meshes: uniform with 4 cells.",
        f"Meshes: graded with 8 cells, of diameters {2**0.5 / 4:.2g} to {3 * 2**0.5 / 4:.2g}.",
    ]


def test_a_bound_on_a_state_in_the_euclidean_geometry():
    run = lambda **options: hv.refinement_study(PROBLEMS["volterra"].build, [hv.interval_mesh(4)], **options).levels[0]
    assert (run(method="extragradient", geometry="euclidean", tol=1e-4).solution - run().solution).norm() < 1e-2
