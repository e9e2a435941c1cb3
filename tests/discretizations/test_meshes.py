"""Doubled points, and predicates for parts of the boundary."""

import numpy as np
import pytest

import hilbertvi as hv

SQUARE = hv.rectangle_mesh(16)


def poisson(V, load, C=None, **coefficients):
    return hv.solve(hv.VariationalInequality(hv.EllipticOperator(V, **coefficients) - load, C or V)).solution


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_doubled_points_and_cells(unit):
    points = unit * np.vstack([SQUARE.points, SQUARE.points + np.array([1 + 1e-14, 0])])
    cells = np.vstack([SQUARE.cells, SQUARE.cells + len(SQUARE.points)])
    with pytest.raises(ValueError, match="merge=True"):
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
