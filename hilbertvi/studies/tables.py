"""A study as text, HTML, LaTeX or CSV. Users' text stays text in each."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Iterable, Sequence

from hilbertvi.discretizations.function_spaces.h1 import H1
from hilbertvi.spaces.validation import printable
from hilbertvi.studies.level import COLUMNS, ESTIMATE_COLUMNS, WORK_COLUMNS, Level
from hilbertvi.studies.rates import is_resolved
from hilbertvi.studies.view import StudyView

NOTE_WIDTH = 40  # LaTeX does not break a line in a table
LATEX_ESCAPES = str.maketrans(
    {
        **{c: "\\" + c for c in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "²": r"\textsuperscript{2}",
        "¹": r"\textsuperscript{1}",
    }
)


def title(study: StudyView) -> str:
    geometry = " in the Euclidean geometry" if study.geometry == "euclidean" else ""
    return printable(f"{study.problem}: {study.method}{geometry}")


def error_label(study: StudyView) -> str:
    return "estimated error" if study.error_kind == "estimated" else "error"


def failures(levels: Iterable[Level]) -> list[str]:
    return [f"Failed on {level.cells} cells: {level.message}" for level in levels if level.status == "failed"]


def has_estimates(study: StudyView) -> bool:
    return any(level.estimate is not None for level in study.levels)


def estimate_label(study: StudyView) -> str:
    return "bound" if all(v.guaranteed for v in study.levels if v.estimate is not None) else "estimate"


def columns(levels: Sequence[Level], error: str | None = "error") -> list[list[str]]:
    """The columns of a table, each under its heading. Those that no level has are left out, as is an unnamed error."""

    def column(heading: str, spec: str, values: Iterable[object]) -> list[str]:
        return [heading, *("" if value is None else format(value, spec) for value in values)]

    def own(name: str, spec: str = "d", heading: str = "") -> list[str]:
        return column(heading or name, spec, (level[name] for level in levels))

    found = [own("cells"), own("dofs"), own("iterations")]
    found += [own("active_set_steps", heading="steps")] if any(level.active_set_steps for level in levels) else []
    found += [own("inner_iterations", heading="inner"), own("evaluations")]
    found += [own("projections")] if any(level.projections for level in levels) else []
    found.append(own("residual", ".1e"))
    if estimated := [level for level in levels if level.estimate is not None]:
        mixed = not all(level.guaranteed for level in estimated)
        values = column("estimate" if mixed else "bound", ".4e", (level.estimate for level in levels))
        stars = ["", *("*" if mixed and level.guaranteed else "" for level in levels)]
        found.append([cell + star for cell, star in zip(values, stars, strict=True)])
    names = list(dict.fromkeys(name for level in levels for name in level.errors))
    if not (names and all(level.error == level.errors.get(names[0]) for level in levels)):
        found += [*([own("error", ".4e", error)] if error else []), own("rate", ".2f")]
    for name in names:
        found.append(column(name, ".4e", (level.errors.get(name) for level in levels)))
        found.append(column("rate", ".2f", (level.rates.get(name) for level in levels)))
    return [*found, own("seconds", ".3f"), own("status", "s")]


def rows_of(table: list[list[str]]) -> list[list[str]]:
    return list(map(list, zip(*table, strict=True)))


def _grid(study: StudyView) -> list[list[str]]:
    repeats_estimate = study.error_kind == "estimated" and has_estimates(study)
    return rows_of(columns(study.levels, None if repeats_estimate else error_label(study)))


def _estimate_notes(study: StudyView) -> list[str]:
    last = next(level for level in reversed(study.levels) if level.estimate is not None)
    notes = []
    if study.accuracy is not None:
        notes.append(f"The accuracy {study.accuracy:g} was {'' if study.reached else 'not '}reached.")
    if estimate_label(study) != "bound" and any(level.guaranteed for level in study.levels):
        notes.append("A star marks a guaranteed bound.")
    if study.error_kind == "exact" and isinstance(getattr(last.solution, "space", None), H1):
        notes.append("The error is in L2, and so is smaller than the distance in H1.")
    what = "the distance to the true solution, in the norm of the space"
    lead = f"The last bound on {what}, is guaranteed if" if last.guaranteed else f"The last estimate is of {what}:"
    return [*notes, lead, *(f"- {assumption}" for assumption in last.assumptions)]


def _notes(study: StudyView) -> list[str]:
    notes = [f"Certificate: {', '.join(dict.fromkeys(v.certificate for v in study.levels if v.certificate))}."]
    if any(level.active_set_steps for level in study.levels):
        notes.append("Steps are those of the active-set method within the iterations; each solves a linear system.")
    if has_estimates(study):
        notes += _estimate_notes(study)
    elif study.error_kind == "estimated" and any(level.error is not None for level in study.levels):
        notes.append("Each error is estimated as the L2 distance to the next level's solution.")
    if len(study.levels) > 1 and any(v.converged and v.error and not is_resolved(v) for v in study.levels):
        notes.append("Rates are blank where the solver's error may be a tenth of the total; lower tol.")
    if study.interrupted:
        notes.append("Interrupted: the remaining meshes were not solved.")
    return notes + failures(study.levels)


def to_text(study: StudyView) -> str:
    return text_table(title(study), _grid(study), _notes(study))


def text_table(caption: str, grid: list[list[str]], notes: list[str], last_is_text: bool = True) -> str:
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    if last_is_text:
        widths[-1] = 0  # so that it is not aligned to the right
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in grid]
    return "\n".join(map(printable, [caption, *lines, *notes]))


def to_html(study: StudyView) -> str:
    return html_table(title(study), _grid(study), _notes(study))


def html_table(caption: str, grid: list[list[str]], notes: list[str]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:right">{html.escape(c)}</{tag}>' for c in cells) + "</tr>"

    header, *body = grid
    # The classes keep Jupyter from typesetting a name that holds dollar signs.
    lines = ['<table class="tex2jax_ignore mathjax_ignore">', f"<caption>{html.escape(caption)}</caption>"]
    lines += [f"<thead>{row(header, 'th')}</thead>", "<tbody>", *(row(cells, "td") for cells in body), "</tbody>"]
    footer = "<br>".join(map(html.escape, notes))
    lines.append(f'<tfoot><tr><td colspan="{len(header)}" style="text-align:left">{footer}</td></tr></tfoot>')
    return "\n".join([*lines, "</table>", ""])


def to_latex(study: StudyView) -> str:
    return latex_table(title(study), _grid(study), _notes(study))


def latex_table(caption: str, grid: list[list[str]], notes: list[str], alignment: str | None = None) -> str:
    width = len(grid[0])
    alignment = alignment or "r" * (width - 1) + "l"
    escaped = lambda text: printable(text).translate(LATEX_ESCAPES)
    across = lambda text: rf"\multicolumn{{{width}}}{{l}}{{{escaped(text)}}} \\"
    header, *body = (_latex_row(list(map(escaped, row))) for row in grid)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", across(caption), r"\hline", header, r"\hline", *body]
    room = max(NOTE_WIDTH, sum(max(map(len, column)) + 2 for column in zip(*grid, strict=True)))
    wrapped = [line for note in notes for line in textwrap.wrap(note, room)]
    return "\n".join([*lines, r"\hline", *map(across, wrapped), r"\end{tabular}", ""])


def _latex_row(cells: list[str]) -> str:
    line = " & ".join(cells) + r" \\"
    return "{}" + line if line.startswith(("[", "*")) else line  # or it would be read as part of the line break


def to_csv(study: StudyView) -> str:
    labels = {name: getattr(study, name) for name in ("problem", "method", "geometry", "error_kind")}
    rows = [{**{name: level[name] for name in COLUMNS}, **labels, **further_fields(level)} for level in study.levels]
    return csv_of_rows(rows)


def further_fields(level: Level) -> dict[str, object]:
    """The fields of a CSV row that follow the fixed columns, so that those keep their places."""
    fields = {name: level[name] for name in (*WORK_COLUMNS, *(() if level.estimate is None else ESTIMATE_COLUMNS))}
    for name, error in level.errors.items():
        fields |= {f"error {name}": error, f"rate {name}": level.rates.get(name)}
    return fields


def csv_of_rows(rows: list[dict[str, object]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    return csv_text(names, [[row.get(name) for name in names] for row in rows])


def csv_text(names: list[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_inert, row) for row in (names, *rows))
    return text.getvalue()


def _inert(value: object) -> object:
    """The value, quoted if it is text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return value
    value = printable(value)
    return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
