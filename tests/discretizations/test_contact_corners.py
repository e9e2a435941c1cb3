"""Contact where walls meet. A uniform stress is exact at every degree, and gives the pressure on each wall."""

import numpy as np
import pytest
import ufl
from scipy.spatial import ConvexHull, Delaunay

import hilbertvi as hv

LOW_SIDES = {2: ["left", "bottom"], 3: ["left", "front", "bottom"]}
PRESSURE, STRAIN = 0.01, {2: 0.0025, 3: 0.002}  # which belong together if both of Lamé's constants are one
MATERIAL = 2.5, 0.25


def rotation(dim):
    return np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, dim)))[0]


def wedge(dim, degrees, cells=3):
    """A rotated parallelepiped whose first two edges make this angle at the origin."""
    grid, edges = (hv.rectangle_mesh if dim == 2 else hv.box_mesh)(cells, grading=1.3), np.eye(dim)
    edges[1, :2] = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    edges[2:, 0] = 0.3
    return hv.Mesh(grid.points @ edges @ rotation(dim), grid.cells, grid.boundaries)


def squeezed(V, part):
    """The operator of a body under a uniform pressure on this part."""
    n = ufl.FacetNormal(V.mesh)
    load = hv.WeakForm(V, lambda u, v: PRESSURE * ufl.dot(n, v) * V.mesh.ds(part))
    return hv.Elasticity(V, *MATERIAL) + load(V.zero())


def far_sides(mesh):
    return [name for name in mesh.boundaries if name not in LOW_SIDES[mesh.dim]]


def assert_uniform(result, dim, shift=0.0):
    exact = lambda x: [-STRAIN[dim] * x[i] + np.broadcast_to(shift, dim)[i] for i in range(dim)]
    assert result.converged and result.solution.l2_error(exact) < 1e-8
    assert result.multipliers.coefficients == pytest.approx(PRESSURE, rel=1e-4)


@pytest.mark.parametrize("method", [None, "interior-point"])
@pytest.mark.parametrize("degrees", [20, 90, 135, 178])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_a_body_pressed_into_a_corner(dim, degree, degrees, method):
    V = hv.H1(mesh := wedge(dim, degrees, 5 - dim), degree, components=dim)
    corner = hv.Contact(V, LOW_SIDES[dim])
    assert_uniform(hv.solve(hv.VariationalInequality(squeezed(V, far_sides(mesh)), corner), method, tol=1e-10), dim)


@pytest.mark.parametrize("part", [["left", "bottom"], "both", lambda x: x[0] * x[1] < 1e-9, True])
@pytest.mark.parametrize("cells", [1, 4])
def test_each_wall_has_its_own_pressure_however_it_is_named(part, cells, tmp_path):
    grid = hv.rectangle_mesh(cells)
    both = np.vstack([grid.boundaries["left"], grid.boundaries["bottom"]])
    V = hv.H1(hv.Mesh(grid.points, grid.cells, {**grid.boundaries, "both": both}), components=2)
    F = hv.Elasticity(V, 1, 0.3) - V.load([0, -0.01], on="top") - V.load([-0.02, 0], on="right")
    result = hv.solve(hv.VariationalInequality(F, hv.Contact(V, part)))
    hv.save(tmp_path / "pressure", result.multipliers)
    assert result.solution([0, 0]) == pytest.approx([0, 0], abs=1e-14)
    for pressure in result.multipliers, hv.load(tmp_path / "pressure"):
        assert [pressure([1e-3, 0]), pressure([0, 1e-3])] == pytest.approx([0.01, 0.02])


@pytest.mark.parametrize("dim", [2, 3])
def test_each_wall_has_its_own_gap(dim):
    V = hv.H1(mesh := wedge(dim, 60), components=dim)
    shift, n = np.array([1e-3, -2e-3, 5e-4])[:dim], ufl.FacetNormal(mesh)

    def gap(name):
        flux = hv.Functional(V, lambda u: ufl.dot(u, n) * mesh.ds(name))(V.interpolate(list(shift)))
        return flux / hv.L2(mesh.boundary(name)).integrate(1)

    corner = hv.Contact(V, LOW_SIDES[dim], {name: gap(name) for name in LOW_SIDES[dim]})
    assert_uniform(hv.solve(hv.VariationalInequality(squeezed(V, far_sides(mesh)), corner)), dim, shift)
    with pytest.raises(ValueError, match="gap has no value"):
        hv.Contact(V, LOW_SIDES[dim], {"left": 0})


@pytest.mark.parametrize("held", [[0], [0, 1], [0, 1, 2]])
def test_an_edge_that_ends_on_a_fixed_side(held):
    """With two components fixed, both walls bound the third."""
    V = hv.H1(mesh := wedge(3, 70), components=3)
    values = [(lambda x, i=i: -STRAIN[3] * x[i]) if i in held else None for i in range(3)]
    corner = hv.Contact(V, LOW_SIDES[3], fixed={far_sides(mesh)[0]: values})
    result = hv.solve(hv.VariationalInequality(squeezed(V, far_sides(mesh)), corner), tol=1e-10)
    assert result.solution.l2_error(lambda x: list(-STRAIN[3] * x)) < 1e-8
    assert result.multipliers([0, 0, 0]) == pytest.approx(PRESSURE, rel=1e-4)


def fan(points):
    """The convex hull of the points, as cones over its facets from the origin."""
    facets = ConvexHull(points).simplices
    return hv.Mesh(np.vstack([points, 0 * points[0]]), np.column_stack([facets, np.full(len(facets), len(points))]))


@pytest.mark.parametrize("height", [0.1, 2])
def test_four_walls_hold_the_tip_of_a_pyramid(height):
    solid = fan(np.vstack([np.eye(3), -np.eye(3)]) * [1, 1, height]).refined(2)
    V = hv.H1(hv.Mesh(solid.points + np.array([0, 0, height]), solid.cells), components=3)
    socket = hv.Contact(V, lambda x: x[2] < height + 1e-9)
    result = hv.solve(hv.VariationalInequality(squeezed(V, lambda x: x[2] > height - 1e-9), socket), tol=1e-10)
    assert result.solution.l2_error(lambda x: list(-STRAIN[3] * x)) < 1e-8
    assert result.multipliers([0.2, 0.2, 0.4 * height]) == pytest.approx(PRESSURE, rel=1e-4)
    assert V.interpolate([0, 0, 1]) in socket and V.interpolate([0, 0, -1]) not in socket


def test_an_irregular_ball_has_no_corners():
    points = np.random.default_rng(0).standard_normal((500, 3))
    V = hv.H1(fan(points / np.linalg.norm(points, axis=1)[:, None]), components=3)
    assert hv.Contact(V, True).multipliers_at(V.zero(), V.zero()).space.continuous


def test_a_notch_and_a_corner_between_curved_walls_hold():
    grid = hv.rectangle_mesh(8, ((-1, 1), (-1, 1)))
    x, y = grid.points.T
    notched = hv.Mesh(grid.points, grid.cells[(grid.points[grid.cells].mean(axis=1) < 0).any(axis=1)])
    bent = hv.Mesh(np.column_stack([x, y + 0.3 * np.abs(x) + 0.05 * x**2]), grid.cells)
    for mesh, corner, normals in (notched, [0, 0], np.eye(2)), (bent, [0, -1], np.array([[0.3, -1], [-0.3, -1]])):
        V = hv.H1(mesh, components=2)
        for push in [1, -1], [-1, 1], [1, 0], [-1, 0]:
            assert (normals @ hv.Contact(V, True).project(V.interpolate(push))(corner) < 0.02).all()


@pytest.mark.parametrize("sides", [7, 8, 100])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_disc_turns_freely_in_its_bearing(sides, degree):
    angles = 2 * np.pi * np.arange(sides) / sides
    V = hv.H1(fan(np.column_stack([np.cos(angles), np.sin(angles)])), degree, components=2)
    turning = V.interpolate(lambda x: [-x[1], x[0]])
    assert turning in hv.Contact(V, True, 1e-12) and -turning in hv.Contact(V, True, 1e-12)


@pytest.mark.parametrize("layers", [1, 3])
def test_a_shaft_turns_freely_but_stays_in_its_blind_hole(layers):
    angles = 2 * np.pi * np.arange(16) / 16
    disc = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    triangles = np.sort(Delaunay(disc).simplices)
    prisms = np.vstack([np.hstack([triangles, triangles + 17]) + 17 * k for k in range(layers)])
    points = np.vstack([np.column_stack([disc, np.full(17, k)]) for k in range(layers + 1)])
    V = hv.H1(hv.Mesh(points, np.vstack([prisms[:, i : i + 4] for i in range(3)])), components=3)
    hole = hv.Contact(V, True)
    rim, turning = [1, 0, 0], V.interpolate(lambda x: [-x[1], x[0], 0])
    assert hole.project(V.interpolate([-1, 0, -1]))(rim)[2] > -1e-12
    assert hole.project(turning)(rim)[1] > 0.8


@pytest.mark.parametrize("dim", [2, 3])
def test_friction_at_a_corner_is_that_of_each_wall(dim):
    V = hv.H1(wedge(dim, 50), components=dim)
    u, bounds = V.random(0), dict(zip(LOW_SIDES[dim], [1, 2, 3], strict=False))
    apart = sum(hv.Friction(V, name, bound).value(u) for name, bound in bounds.items())
    assert hv.Friction(V, LOW_SIDES[dim], bounds).value(u) == pytest.approx(apart)


def test_a_block_slides_into_a_corner_against_friction():
    """The loads balance the tractions of friction, so the stress stays uniform."""
    V = hv.H1(hv.rectangle_mesh(4), components=2)
    F = squeezed(V, ["right", "top"]) - V.load([-0.003, 0], on="bottom") - V.load([0, -0.003], on="left")
    walls = ["left", "bottom"]
    problem = hv.VariationalInequality(F, hv.Contact(V, walls, 1e-3), nonsmooth=hv.Friction(V, walls, 0.003))
    assert_uniform(hv.solve(problem, tol=1e-10), 2, -1e-3)
