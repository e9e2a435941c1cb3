"""The order, the grading and the use of the meshes of a study."""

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
