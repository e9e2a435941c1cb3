"""Data and bounds that are given by region."""

import numpy as np
import pytest

import hilbertvi as hv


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
