import functools

import pytest

import hilbertvi as hv
from hilbertvi.catalogue import MAIN_PROBLEMS, PROBLEMS


def study(name, cells, grading=1, **parameters):
    entry = PROBLEMS[name]
    meshes = [entry.mesh(n, grading=grading) for n in cells]
    build = functools.partial(entry.build, **parameters)
    return hv.refinement_study(build, meshes, exact=entry.solution(**parameters), start=entry.start)


@pytest.mark.parametrize(
    ("name", "grading", "degree", "errors", "digits"),
    [
        ("volterra", 1, 0, {64: 5.4546e-2, 256: 1.3650e-2, 1024: 3.4129e-3}, 5e-5),
        ("volterra", 3, 0, {64: 4.44279e-2, 256: 1.112e-2, 1024: 2.788e-3}, 5e-4),
        ("integral-operator", 1, 0, {16: 5.88799e-2, 64: 1.54139e-2, 256: 3.89572e-3, 1024: 9.76551e-4}, 1e-5),
        ("integral-operator", 2, 0, {16: 8.30967e-2, 64: 2.21022e-2, 256: 5.53273e-3, 1024: 1.38170e-3}, 1e-5),
        ("unit-ball", 1, 0, {8: 1.133e-1, 16: 5.667e-2, 32: 2.834e-2, 64: 1.417e-2}, 5e-4),
    ],
)
def test_errors_match_independent_computations(name, grading, degree, errors, digits):
    levels = study(name, errors, grading, degree=degree).levels
    assert [level.error for level in levels] == pytest.approx(list(errors.values()), rel=digits)


@pytest.mark.parametrize("name", MAIN_PROBLEMS)
@pytest.mark.parametrize("space", ["l2", "quadrature"])
@pytest.mark.parametrize("degree", [1, 2])
def test_higher_degrees_beat_first_order(name, space, degree):
    coarse, fine = study(name, (16, 256), 2, degree=degree, space=space).levels
    assert fine.error < coarse.error / 16**1.15


def test_the_published_hammerstein_problem_is_solved_by_zero():
    assert study("unit-ball", [16], variant="published").levels[0].error < 1e-8
