"""Pictures keep names as text, and refuse what makes no sense."""

import matplotlib.pyplot as plt
import pytest

import hilbertvi as hv

SQUARE = hv.rectangle_mesh(16)


def test_pictures_and_rules_that_make_no_sense_say_so():
    u = hv.H1(SQUARE).interpolate(lambda x: x[0])
    assert u.plot(levels=[0, 0.5, 1]).collections[0].levels.tolist() == [0, 0.5, 1]
    with pytest.raises(TypeError, match="flat axes"):
        hv.L2(SQUARE).zero().plot(plt.figure().add_subplot(projection="3d"))
    with pytest.raises(ValueError, match="end points"):
        hv.Quadrature(hv.interval_mesh(2).boundary())
    plt.close("all")


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_notebook_pictures_keep_names_as_text(dim):
    grid = (hv.interval_mesh, hv.rectangle_mesh, hv.box_mesh)[dim - 1](2)
    mesh = hv.Mesh(grid.points, grid.cells, {r"_$\bad$<b>": grid.boundaries["left"]})
    for thing in (mesh, hv.H1(mesh).random(0), hv.L2(mesh.boundary(r"_$\bad$<b>")).random(0)):
        assert thing._repr_png_().startswith(b"\x89PNG")
