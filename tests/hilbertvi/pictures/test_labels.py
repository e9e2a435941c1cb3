"""No label of a picture lies on another, and the legend of the work hides no curve."""

import itertools
import warnings

import numpy as np
import pytest

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS


def collisions(figure):
    figure.canvas.draw()
    found = []
    for ax in figure.axes:
        low, high = sorted(ax.get_xlim())
        labels = [t for t in ax.get_xticklabels(which="both") if t.get_text() and low <= t.get_position()[0] <= high]
        for a, b in itertools.combinations(labels, 2):
            if a.get_window_extent().overlaps(b.get_window_extent()):
                found.append((a.get_text(), b.get_text()))
        if ax.get_title() == "Work":
            legend = ax.get_legend().get_window_extent()
            found += [
                line for line in ax.lines if line.get_path().transformed(ax.transData).intersects_bbox(legend, False)
            ]
    return found


@pytest.mark.parametrize("cells", [(2, 3), (16, 64, 256), (1000, 1100, 1200, 1300), (5, 2**15, 2**16, 2**17)])
@pytest.mark.parametrize("name", ["convection", "unit-ball"])
def test_studies(name, cells):
    study = hv.refinement_study(PROBLEMS[name].build, [hv.interval_mesh(n) for n in cells])
    assert collisions(study.plot()) == []


def test_a_comparison_with_counts_of_very_different_sizes():
    meshes = [hv.interval_mesh(n, grading=2) for n in (4, 16)]
    with warnings.catch_warnings(action="ignore", category=hv.ConvergenceWarning):
        table = hv.sweep(
            PROBLEMS["integral-operator"].build,
            meshes,
            methods=["newton", "extragradient"],
            geometries=["hilbert", "euclidean"],
            max_iterations=500,
        )
    assert collisions(hv.compare(table)) == []


@pytest.mark.parametrize("width", [2e-4, 0.2, 3e4])
def test_a_field_on_a_part_in_any_units(width):
    V = hv.H1(hv.rectangle_mesh(4, ((-width / 2, width / 2), (0, width / 2))), components=2)
    floor = hv.Contact(V, "bottom", fixed={"top": [0, -1e-3 * width]})
    assert collisions(hv.solve(hv.VariationalInequality(hv.Elasticity(V, 1, 0.3), floor)).plot()) == []


@pytest.mark.parametrize("n", [8, 32])
def test_friction_is_drawn_as_a_force_on_the_boundary(n):
    V = hv.H1(hv.rectangle_mesh(n), dirichlet="left")
    problem = hv.VariationalInequality(hv.EllipticOperator(V) - V.load(4), V, nonsmooth=hv.L1Norm(V, {"right": 1.5}))
    (ax,) = (ax for ax in hv.solve(problem).plot().axes if ax.get_title() == "Force on the boundary")
    assert np.abs(ax.collections[0].get_array()).max() == pytest.approx(1.5)
