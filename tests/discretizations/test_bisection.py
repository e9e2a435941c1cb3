"""Local refinement, judged by counting facets, by measures, and by what multigrid makes of it."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from manufactured import jittered

import hilbertvi as hv

GRIDS = {1: hv.interval_mesh, 2: hv.rectangle_mesh, 3: hv.box_mesh}


def measures(mesh):
    corners = mesh.points[mesh.cells]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / np.prod(range(1, mesh.dim + 1))


def worst_shape(mesh):
    pairs = itertools.combinations(mesh.points[mesh.cells].swapaxes(0, 1), 2)
    return (measures(mesh) / np.max([np.linalg.norm(a - b, axis=1) for a, b in pairs], axis=0) ** mesh.dim).min()


def lone_facets(mesh):
    facets = np.sort(np.vstack([np.delete(mesh.cells, i, axis=1) for i in range(mesh.dim + 1)]), axis=1)
    distinct, counts = np.unique(facets, axis=0, return_counts=True)
    return set(map(tuple, distinct[counts == 1]))


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_any_marks_give_a_conforming_mesh_that_keeps_its_names(seed, dim):
    rng = np.random.default_rng(seed)
    mesh = first = jittered(GRIDS[dim](2), rng)
    for _ in range(4):
        marked = rng.choice(mesh.num_cells, 1 + mesh.num_cells // 5)
        coarse, mesh = mesh, mesh.refined(marked=marked if seed % 2 else np.isin(np.arange(mesh.num_cells), marked))
        assert mesh.parent is coarse
        cell_sizes = hv.L2(mesh).vector(measures(mesh))
        assert (hv.L2(coarse).transfer(cell_sizes).coefficients[marked] < 0.501 * measures(coarse)[marked]).all()
    sides = [facets for name, facets in mesh.boundaries.items() if name != "middle"]
    assert lone_facets(mesh) == set(map(tuple, np.vstack(sides)))  # a hanging point would leave more
    assert measures(mesh)[mesh.regions["a"]].sum() == pytest.approx(0.5)
    assert (mesh.points[mesh.boundaries["middle"], 0] == 0.5).all()
    assert hv.L2(mesh).integrate(1, on="middle") == pytest.approx(1)
    x, points = hv.H1(first, 2).random(seed), rng.random((dim, 20))
    assert hv.H1(mesh, 2).transfer(x)(points) == pytest.approx(x(points))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_shapes_do_not_degenerate_towards_a_point(dim, seed):
    rng = np.random.default_rng(seed)
    mesh, point = jittered(GRIDS[dim](2), rng), rng.random(dim)
    first = worst_shape(mesh)
    for _ in range(20 * dim):
        mesh = mesh.refined(marked=[np.linalg.norm(mesh.points[mesh.cells].mean(axis=1) - point, axis=1).argmin()])
    assert measures(mesh).min() < 1e-10
    assert worst_shape(mesh) > first / {2: 2, 3: 10}[dim]


@pytest.mark.parametrize(("dim", "cells", "rounds"), [(2, 100, 30), (3, 14, 12)])
@pytest.mark.parametrize("share", [1e-3, 0.05])
def test_multigrid_copes_with_levels_that_add_few_points(dim, cells, rounds, share):
    mesh = GRIDS[dim](cells)
    for _ in range(rounds):
        distances = np.linalg.norm(mesh.points[mesh.cells].mean(axis=1) - 0.5, axis=1)
        mesh = mesh.refined(marked=np.argsort(distances)[: int(share * GRIDS[dim](cells).num_cells)])
    V = hv.H1(mesh, dirichlet=True)
    result = hv.solve(hv.VariationalInequality(hv.EllipticOperator(V) - V.load(1), hv.Box(V, upper=0.04)))
    assert result.converged
    assert result.inner_iterations <= 30
    assert "linear_fallbacks" not in result.details


def test_bad_marks():
    mesh = hv.rectangle_mesh(2)
    assert mesh.refined(marked=[]) == mesh
    for marked, cause in (([8], "out of range"), ([-1], "out of range"), ([True] * 3, "each of the 8 cells")):
        with pytest.raises(ValueError, match=cause):
            mesh.refined(marked=marked)
    with pytest.raises(TypeError, match="indices of cells"):
        mesh.refined(marked=[0.5])
    with pytest.raises(TypeError, match="marked=cells"):
        mesh.refined([1, 2])
    with pytest.raises(ValueError, match="floating-point"):
        hv.interval_mesh(1, (1, 1 + 1e-15)).refined(4, marked=[0])
