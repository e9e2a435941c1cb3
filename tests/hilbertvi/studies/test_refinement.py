import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

MESHES = [hv.interval_mesh(n) for n in (8, 16, 32)]


def nearest(mesh):
    H = hv.L2(mesh)
    return hv.VariationalInequality(hv.Identity(H) - H.project(lambda t: t), H)


def test_errors_and_rates():
    study = hv.refinement_study(nearest, MESHES, exact=lambda t: t)
    assert [level.error for level in study.levels] == pytest.approx(1 / np.array([8, 16, 32]) / 12**0.5)
    assert [level.rate for level in study.levels] == [None, pytest.approx(1), pytest.approx(1)]


def test_estimated_errors_say_so():
    study = hv.refinement_study(nearest, MESHES)
    assert "estimated error" in str(study)
    assert [level.error for level in study.levels] == [pytest.approx(1 / 32), pytest.approx(1 / 64), None]


def test_rates_are_blank_where_the_solver_limits_the_error():
    study = hv.refinement_study(nearest, MESHES, hv.Extragradient(), exact=lambda t: t, tol=0.1)
    assert [level.rate for level in study.levels] == [None] * 3


def test_with_a_custom_error_meshes_are_any_objects():
    study = hv.refinement_study(lambda n: nearest(hv.interval_mesh(n)), [4, 8], error=lambda x: x(0.0))
    assert study.levels[1].rate == pytest.approx(1)


def test_euclidean_geometry_grows_and_a_warm_start_helps():
    build, meshes = PROBLEMS["integral-operator"].build, [hv.interval_mesh(n, grading=2) for n in (8, 32)]
    cold, warm, plain = (
        hv.refinement_study(build, meshes, hv.Extragradient(), **options).levels
        for options in ({}, {"warm_start": True}, {"geometry": "euclidean"})
    )
    assert warm[1].iterations < cold[1].iterations < plain[0].iterations < plain[1].iterations / 2
    assert (plain[1].solution - cold[1].solution).norm() < 1e-6


def test_ctrl_c_and_errors_keep_the_finished_levels():
    def failing(error):
        def build(mesh):
            if mesh.num_cells == 32:
                raise error
            return nearest(mesh)

        return build

    with pytest.warns(hv.ConvergenceWarning, match="2 of 3"):
        study = hv.refinement_study(failing(KeyboardInterrupt), MESHES)
    assert (len(study.levels), study.converged) == (2, False)
    with pytest.raises(KeyError) as caught:
        hv.refinement_study(failing(KeyError), MESHES)
    assert len(caught.value.study.levels) == 2


def test_json_round_trip_and_damage(tmp_path):
    study, path = hv.refinement_study(nearest, MESHES, exact=lambda t: t), tmp_path / "study.json"
    text = study.to_json(path)
    assert hv.load_study(path) == study
    assert len(hv.load_study(path).plot().axes) == 3
    for damaged, cause in (
        (text[:200], "truncated"),
        (json.dumps({**json.loads(text), "format": 99}), "newer"),
        (text.replace('"cells": 8', '"cells": "8"'), "damaged"),
    ):
        path.write_text(damaged)
        with pytest.raises(ValueError, match=cause):
            hv.load_study(path)


def test_names_stay_text(tmp_path):
    name = r"=1+<b>$\x_&"
    study = hv.refinement_study(nearest, MESHES, name=name)
    assert "<b>" not in study._repr_html_()
    assert r"\$\textbackslash{}x\_\&" in study.to_latex()
    assert next(csv.DictReader(io.StringIO(study.to_csv())))["problem"] == "'" + name
    figure = hv.compare({r"_$\bad$": study}, tmp_path / "compared.png")
    assert figure.axes[1].get_legend().get_texts()[0].get_text() == r"_$\bad$"


def test_the_plot_has_four_panels_and_a_reference_slope(tmp_path):
    figure = hv.refinement_study(nearest, MESHES, exact=lambda t: t).plot(tmp_path / "study.png")
    assert [ax.get_title() for ax in figure.axes] == ["Solutions", "Error", "Work", "Residual history"]
    assert figure.axes[1].lines[-1].get_label() == "slope 1"
    assert [path.name for path in tmp_path.iterdir()] == ["study.png"]


def test_a_stored_file_of_format_1_opens_whole():
    path = Path(__file__).parents[2] / "fixtures/study-format-1.json"
    stored, loaded = json.loads(path.read_text()), json.loads(hv.load_study(path).to_json())
    assert all(new.items() >= old.items() for new, old in zip(loaded["levels"], stored["levels"], strict=True))
