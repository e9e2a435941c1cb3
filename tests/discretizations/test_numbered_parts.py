"""Numbers in the place of names, as the groups of a file have them."""

import numpy as np
import pytest
import ufl

import hilbertvi as hv

GRID = hv.rectangle_mesh(2)
IS_LEFT = GRID.points[GRID.cells].mean(axis=1)[:, 0] < 0.5
SIDES = {"1": GRID.boundaries["left"], "2": GRID.boundaries["right"], "12": GRID.boundaries["top"]}
MESH = hv.Mesh(GRID.points, GRID.cells, SIDES, {"11": IS_LEFT, "12": ~IS_LEFT})
V = hv.H1(MESH)


@pytest.mark.parametrize(
    ("measure", "integral"),
    [
        (MESH.dx(11), 1 / 8),
        (MESH.dx(np.int64(12)), 3 / 8),
        (MESH.dx("12"), 3 / 8),
        (MESH.dx([11, "12"]), 1 / 2),
        (ufl.dx(11), 1 / 8),
        (MESH.ds(2), 1),
        (MESH.ds([2, 12]), 3 / 2),
        (ufl.ds((2, 12)), 3 / 2),
    ],
)
def test_measures_take_numbers(measure, integral):
    assert hv.Functional(V, lambda u: u * measure)(V.interpolate(lambda x: x[0])) == pytest.approx(integral)


def test_loads_conditions_and_coefficients_take_numbers():
    W = hv.H1(MESH, dirichlet=1)
    A = hv.EllipticOperator(W, diffusion={11: 1, 12: 2})
    assert hv.solve(hv.VariationalInequality(A - W.load(1, on=2), W)).solution([1, 0.5]) == pytest.approx(0.75)
    assert hv.solve(hv.VariationalInequality(A, hv.Box(W, fixed={2: 3}))).solution([0.5, 0.5]) == pytest.approx(2)
    assert V.load(1, on=11).inner(V.interpolate(1)) == pytest.approx(0.5)


def test_a_number_that_is_unknown_or_ambiguous_is_refused():
    with pytest.raises(ValueError, match="both a boundary and a region"):
        V.load(1, on=12)
    with pytest.raises(ValueError, match="no region 13"):
        hv.Functional(V, lambda u: u * MESH.dx(13))
    with pytest.raises(ValueError, match="is a region"):
        hv.H1(MESH, dirichlet=11)
