"""Bricks, prisms and pyramids become tetrahedra that fit together, and partitions are read whole."""

import itertools

import numpy as np
import pytest

import hilbertvi as hv

CUBE = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])
FACES = [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]


def gmsh_file(path, points, elements):
    """Each element is its type, its tags and its nodes."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points)]
    lines += [f"{i + 1} {x} {y} {z}" for i, (x, y, z) in enumerate(points)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for i, (kind, tags, nodes) in enumerate(elements):
        lines.append(" ".join(map(str, [i + 1, kind, len(tags), *tags, *(node + 1 for node in nodes)])))
    path.write_text("\n".join(map(str, [*lines, "$EndElements", ""])))
    return path


@pytest.mark.parametrize("seed", range(10))
def test_a_distorted_box_of_mixed_solids(tmp_path, seed):
    """Each column is of bricks and pyramids, or of prisms. The lowest layer is region 1, and x = 0 is boundary 7."""
    rng = np.random.default_rng(seed)
    grid = list(itertools.product(range(4), repeat=3))
    points = np.array(grid, float)
    is_free = (points % 3 != 0) & ((points != 1) | (np.arange(3) < 2))
    points += is_free * rng.uniform(-0.3, 0.3, points.shape)
    points, elements, has_prisms = list(points), [], rng.random((3, 3)) < 0.4
    for i, j, k in itertools.product(range(3), repeat=3):
        nodes, tags = [grid.index(tuple(np.add(step, (i, j, k)))) for step in CUBE], [1 + (k > 0), 1]
        if has_prisms[i, j]:
            elements += [(6, tags, [nodes[n] for n in half]) for half in ((0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7))]
        elif rng.random() < 0.3:
            points.append(np.mean([points[n] for n in nodes], axis=0))
            elements += [(7, tags, [*(nodes[n] for n in face), len(points) - 1]) for face in FACES]
        else:
            elements.append((5, tags, nodes if rng.random() < 0.5 else nodes[4:] + nodes[:4]))
        elements += [(3, [7, 1], np.roll([nodes[n] for n in FACES[5]], j + k))] * (i == 0)
    mesh = hv.read_mesh(gmsh_file(tmp_path / "a.msh", points, elements))
    H = hv.L2(mesh)
    assert [H.integrate(1), H.integrate(1, on="1"), H.integrate(1, on="7")] == pytest.approx([27, 9, 9])
    assert hv.L2(mesh.boundary()).integrate(1) == pytest.approx(54)


def test_a_tangled_brick_is_refused(tmp_path):
    with pytest.raises(ValueError, match="flat or tangled"):
        hv.read_mesh(gmsh_file(tmp_path / "a.msh", CUBE, [(5, [], [0, 1, 3, 2, 4, 5, 6, 7])]))


def test_one_file_of_a_partition_in_format_2_is_not_the_whole(tmp_path):
    halves = [(2, [1, 1, 1, 1], [0, 1, 2]), (2, [1, 1, 1, 2], [0, 2, 3])]
    assert hv.read_mesh(gmsh_file(tmp_path / "a_1.msh", CUBE, halves)).num_cells == 2
    for name, half in zip(("a_1.msh", "b.msh"), halves, strict=True):
        with pytest.raises(ValueError, match="only one part"):
            hv.read_mesh(gmsh_file(tmp_path / name, CUBE, [half]))


def test_one_file_of_a_partition_in_format_4_is_not_the_whole(tmp_path):
    entity = "{} 2 1 1 {} 0 0 0 1 1 0 1 1 0\n"
    text = "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PartitionedEntities\n2\n0\n0 0 2 0\n"
    text += entity.format(2, 1) + entity.format(3, 2) + "$EndPartitionedEntities\n"
    text += "$Nodes\n1 4 1 4\n2 2 0 4\n1 2 3 4\n0 0 0 1 0 0 1 1 0 0 1 0\n$EndNodes\n$Elements\n{}$EndElements\n"
    (path := tmp_path / "a.msh").write_text(text.format("2 2 1 2\n2 2 2 1\n1 1 2 3\n2 3 2 1\n2 1 3 4\n"))
    assert hv.read_mesh(path).num_cells == 2
    path.write_text(text.format("1 1 1 1\n2 2 2 1\n1 1 2 3\n"))
    with pytest.raises(ValueError, match="only one part"):
        hv.read_mesh(path)
