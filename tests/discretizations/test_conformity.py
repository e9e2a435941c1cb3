"""A mesh that is not conforming is joined or refused, so that no seam acts as a wall."""

import numpy as np
import pytest

import hilbertvi as hv

CENTRE = 0.0736713533  # of the solution of −Δu = 1 on the unit square, from its Fourier series
HANGING = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]]


def together(a, b):
    return np.vstack([a.points, b.points]), np.vstack([a.cells, b.cells + len(a.points)])


def surface(mesh):
    return hv.L2(mesh.boundary()).integrate(1)


def centre(mesh):
    V = hv.H1(mesh, 3, dirichlet=True)
    return hv.solve(hv.VariationalInequality(hv.EllipticOperator(V) - V.load(1), V)).solution([0.5, 0.5])


def test_a_hanging_node_is_joined_and_the_names_follow():
    mesh = hv.Mesh(*HANGING, boundaries={"diagonal": [[0, 2]]}, regions={"lower": [0]})
    assert centre(mesh.refined(3)) == pytest.approx(CENTRE, abs=1e-6)
    H = hv.L2(mesh)
    assert [H.integrate(1, on="lower"), H.integrate(1, on="diagonal")] == pytest.approx([0.5, 2**0.5])
    assert surface(hv.Mesh(*HANGING, merge=False)) == pytest.approx(4 + 2 * 2**0.5)


@pytest.mark.parametrize("cells", [7, 8, 50])
def test_blocks_are_joined_only_on_request(cells):
    blocks = together(hv.rectangle_mesh(8, ((0, 0.5), (0, 1))), hv.rectangle_mesh(cells, ((0.5, 1), (0, 1))))
    with pytest.raises(ValueError, match=r"meet at \(0.5, .*merge=True"):
        hv.Mesh(*blocks)
    assert centre(hv.Mesh(*blocks, merge=True)) == pytest.approx(CENTRE, abs=1e-6)
    assert surface(hv.Mesh(*blocks, merge=False)) == pytest.approx(6)


@pytest.mark.parametrize("seed", range(8))
def test_a_block_on_another_at_any_angle_in_single_precision(seed):
    rng = np.random.default_rng(seed)
    left, width, angle = rng.uniform(0.05, 0.4), rng.uniform(0.01, 0.5), rng.uniform(0, 7)
    upper = hv.rectangle_mesh(int(rng.integers(1, 9)), ((left, left + width), (1, 2)))
    points, cells = together(hv.rectangle_mesh(int(rng.integers(1, 9)), grading=2), upper)
    points = (points @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]).astype(np.float32)
    with pytest.raises(ValueError, match="separate bodies"):
        hv.Mesh(points, cells)
    assert surface(hv.Mesh(points, cells, merge=True)) == pytest.approx(6, rel=1e-5)


def test_a_long_seam_whose_nodes_come_very_close():
    blocks = together(hv.rectangle_mesh((1, 3001)), hv.rectangle_mesh((1, 5000), ((1, 2), (0, 1))))
    assert surface(hv.Mesh(*blocks, merge=True)) == pytest.approx(6)


def test_a_node_that_hangs_on_the_edge_of_a_tetrahedron():
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -1], [0.5, 0, 0]]
    mesh = hv.Mesh(points, [[0, 1, 2, 3], [0, 5, 2, 4], [5, 1, 2, 4]])
    assert surface(mesh) == pytest.approx(2 + 3**0.5)


@pytest.mark.parametrize("merge", [None, True])
@pytest.mark.parametrize(
    "parts",
    [
        (hv.rectangle_mesh(9), hv.rectangle_mesh(2, ((0.41, 0.42), (0.3, 0.31)))),
        (hv.rectangle_mesh(3), hv.rectangle_mesh(4)),
        (hv.rectangle_mesh(4), hv.rectangle_mesh(3, ((0.9, 2), (0, 1)))),
        (hv.box_mesh(3), hv.box_mesh(2, ((1, 2), (0, 1), (0, 1)))),
    ],
    ids=["an inclusion meshed twice", "two copies", "an overlap", "faces that do not match"],
)
def test_what_cannot_be_joined_is_refused_with_its_place(parts, merge):
    with pytest.raises(ValueError, match=r"not conforming at \(|listed twice"):
        hv.Mesh(*together(*parts), merge=merge)


@pytest.mark.parametrize("grid", [hv.rectangle_mesh(4), hv.box_mesh(4)], ids=repr)
def test_a_fold_is_refused(grid):
    points = grid.points + 0.31 * (grid.points == 0.5).all(axis=1, keepdims=True)
    with pytest.raises(ValueError, match=r"folds over itself at \(0.[5-8]"):
        hv.Mesh(points, grid.cells)


def test_what_is_merely_close_or_thin_is_left_alone():
    square = hv.rectangle_mesh(3)
    apart = [hv.rectangle_mesh(4, ((1.001, 2), (0, 1))), hv.rectangle_mesh(2, ((1, 2), (1, 2)))]
    thin = [hv.rectangle_mesh(30, grading=8), hv.box_mesh(5, grading=9)]
    for points, cells in [*(together(square, other) for other in apart), *((m.points, m.cells) for m in thin)]:
        assert np.array_equal(hv.Mesh(points, cells).cells, cells)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_porous_body_of_turned_needles_is_left_alone(dim):
    rng = np.random.default_rng(dim)
    grid = hv.rectangle_mesh((3, 300)) if dim == 2 else hv.box_mesh((2, 3, 60))
    points, cells = (
        grid.points @ np.linalg.qr(rng.normal(size=(dim, dim)))[0],
        grid.cells[rng.random(grid.num_cells) < 0.8],
    )
    assert hv.Mesh(points, cells).num_cells == len(cells)
