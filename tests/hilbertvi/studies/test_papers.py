"""What a paper's table needs: mathematical labels, steps and details, the best entries, and other solutions."""

import contextlib
import json
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import hilbertvi as hv

FIXTURES = Path(__file__).parents[2] / "fixtures"
MESHES = [hv.interval_mesh(2)]


def towards_one(mesh):
    H = hv.L2(mesh)
    return hv.VariationalInequality(hv.Identity(H) - H.project(1), H)


@dataclass(frozen=True, repr=False)
class Relaxed(hv.Method):
    """From zero, its error after k steps is (1 − step)^k."""

    step: float

    def iterate(self, problem, start):
        x, k = start, 0
        while True:
            x, k = x - self.step * problem.operator(x), k + 1
            yield hv.Iterate(x, details={"step": self.step, "note": "text", **({"even": k} if k % 2 == 0 else {})})


def test_the_step_and_the_details_are_traced():
    result = hv.solve(towards_one(MESHES[0]), Relaxed(0.5), track=True, step_tol=0.1)
    assert (result.status, result.iterations) == ("stopped", 4) and "note" not in result.trace
    np.testing.assert_allclose(result.trace["step"], [np.nan, 1 / 2, 1 / 4, 1 / 8, 1 / 16])
    np.testing.assert_array_equal(result.trace["even"], [np.nan, np.nan, 2, np.nan, 4])
    np.testing.assert_array_equal(result.trace["details.step"], [np.nan, *[0.5] * 4])
    own = hv.solve(towards_one(MESHES[0]), Relaxed(0.5), track={"step": lambda x: 7}, step_tol=0.1)
    assert own.trace["step"].tolist() == [7] * 5
    assert hv.solve(towards_one(MESHES[0]), Relaxed(0.5), step_tol=0.1).iterations == 4
    with pytest.raises(ValueError, match="step_tol"):
        hv.solve(towards_one(MESHES[0]), step_tol=-1)


def test_several_columns_with_the_best_in_bold():
    methods = {hv.TeX(r"50% of $\tau$"): Relaxed(0.5), "$θ$": Relaxed(0.75), "other": hv.Extragradient(0.5)}
    runs = hv.sweep(towards_one, MESHES, methods=methods, track=True, iterations=8)
    table = runs.to_latex(None, {"iterations": hv.TeX("$k$"), "even": "even"}, to=("residual", 0.1), best="bold")
    assert table.splitlines()[3:9] == [
        r"\multicolumn{1}{c}{} & \multicolumn{2}{c}{2 cells} \\",
        r"method & $k$ & even \\",
        r"\hline",
        r"50\% of $\tau$ & 4 & \textbf{8} \\",
        r"\$\ensuremath{\theta}\$ & \textbf{2} & \textbf{8} \\",
        r"other & -- &  \\",
    ]
    assert runs._repr_html_().count("mathjax_process") == 1
    ax = Figure().subplots()
    hv.compare(runs, y="even", ax=ax)
    assert [text.get_parse_math() for text in ax.get_legend().get_texts()] == [True, False, False, False]
    for mistake in (
        lambda: runs.table(to=("odd", 1)),
        lambda: runs.table(["seconds", "odd"]),
        lambda: runs.performance_profile(to=("odd", 1)),
        lambda: hv.compare(runs, y="odd"),
    ):
        with pytest.raises(ValueError, match=r"'odd' was not tracked.*'even'"):
            mistake()
    with pytest.raises(ValueError, match="other does not report 'even'"):
        runs.performance_profile(to=("even", 1))
    with pytest.raises(TypeError, match="a name and a number"):
        runs.table(to="residual")
    with pytest.raises(ValueError, match="bold"):
        runs.to_latex(best=True)


@pytest.mark.parametrize(
    "label",
    [r"$\nothing$", "$x", "$x^$", "$$", r"\theta", "$\theta$", "$a & b$", "$5%$", r"$\input{a}$", r"$\text{\input a}$"],
)
def test_tex_that_cannot_be_set_is_refused_at_once(label):
    with pytest.raises(ValueError, match="cannot typeset"):
        hv.TeX(label)


def test_files_keep_tex_and_read_anything_else_as_text(tmp_path):
    tex, path = hv.TeX(r"$\alpha$"), tmp_path / "sweep.json"
    options = {"starts": {hv.TeX("$x_0$"): 0, "$x_1$": 1}, "errors": {hv.TeX("$e$"): lambda x: x.norm()}}
    runs = hv.sweep(towards_one, MESHES, methods={tex: None}, name=hv.TeX("$F$"), path=path, **options)
    assert sorted(hv.load_sweep(path)._repr_html_().splitlines()) == sorted(runs._repr_html_().splitlines())
    study = pickle.loads(pickle.dumps(next(iter(runs.studies.values()))))
    study.to_json(tmp_path / "study.json")
    assert r"$F$: start=$x_0$, $\alpha$" in hv.load_study(tmp_path / "study.json").to_latex()
    document = json.loads(path.read_text().replace("alpha", "input{a}"))
    path.write_text(json.dumps({name: value for name, value in document.items() if name != "checksum"}))
    assert r"\$\textbackslash{}input\{a\}\$" in hv.load_sweep(path).to_latex()


@pytest.mark.parametrize("name", ["study-format-2", "sweep-format-1", "sweep-format-2"])
def test_earlier_formats_open_whole(name):
    stored = json.loads((path := FIXTURES / f"{name}.json").read_text())
    if "runs" in stored:
        opened, old = hv.load_sweep(path), [run["level"] for run in stored["runs"]]
        levels = [run.level for run in opened.runs]
    else:
        opened, old = hv.load_study(path), stored["levels"]
        levels = opened.levels
    new = json.loads(json.dumps([level.as_dict() for level in levels]))
    assert len(new) == len(old) and all(any(own.items() >= level.items() for own in new) for level in old)
    assert "grading was not stored" in str(opened)


def test_a_run_that_finds_another_solution_has_not_failed(tmp_path):
    def line(n):  # every x with x₀ = 1 solves it, and (1, 0) is nearest the start
        H = hv.Euclidean(n)
        return hv.VariationalInequality(hv.LowRank(e := H.vector([1, 0]), e) - e, H)

    class Drifting(hv.Method):
        """Goes straight to (1, 1), and halves its distance each time."""

        def iterate(self, problem, start):
            x = start
            while True:
                x = (x + problem.space.vector([1, 1])) / 2
                yield hv.Iterate(x)

    methods = {"straight": Relaxed(0.5), "drifting": Drifting(), "slow": Relaxed(1e-3)}
    for stopping in ({"max_iterations": 40}, {"iterations": 12}):
        with pytest.warns(hv.ConvergenceWarning) if "max_iterations" in stopping else contextlib.nullcontext():
            runs = hv.sweep(line, [2], methods=methods, track=True, path=tmp_path / next(iter(stopping)), **stopping)
        assert [row["another_solution"] for row in runs.rows] == [False, True, False]
        assert [row.split()[-1] for row in runs.table(to=0.01).splitlines()[2:5]] == ["7", "8†", "--"]
    assert "8†" in hv.load_sweep(tmp_path / "iterations").table(to=0.01)
    lines = runs.performance_profile(cost="iterations", to=0.01).axes[0].lines
    assert [line.get_ydata()[-1] for line in lines] == [1, 1, 0] and "another solution" in lines[1].get_label()
