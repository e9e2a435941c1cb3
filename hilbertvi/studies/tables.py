"""A study as text, HTML, LaTeX or CSV. Users' text stays text in each."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Iterable
from typing import Any

from hilbertvi.discretizations.function_spaces.h1 import H1
from hilbertvi.spaces.validation import printable
from hilbertvi.studies.level import COLUMNS, ESTIMATE_COLUMNS, Level
from hilbertvi.studies.rates import is_resolved
from hilbertvi.studies.study import Study

SHOWN = {
    "cells": ("cells", "d"),
    "dofs": ("dofs", "d"),
    "iterations": ("iterations", "d"),
    "inner_iterations": ("inner", "d"),
    "evaluations": ("evaluations", "d"),
    "residual": ("residual", ".1e"),
    "error": ("error", ".4e"),
    "rate": ("rate", ".2f"),
    "seconds": ("seconds", ".3f"),
    "status": ("status", "s"),
}
NOTE_WIDTH = 100  # LaTeX does not break a line in a table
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


def title(study: Study) -> str:
    geometry = " in the Euclidean geometry" if study.geometry == "euclidean" else ""
    return printable(f"{study.problem}: {study.method}{geometry}")


def error_label(study: Study) -> str:
    return "estimated error" if study.error_kind == "estimated" else "error"


def header(error: str) -> list[str]:
    return [error if name == "error" else label for name, (label, _) in SHOWN.items()]


def cells_of(level: Level) -> list[str]:
    return ["" if level[name] is None else format(level[name], spec) for name, (_, spec) in SHOWN.items()]


def failures(levels: Iterable[Level]) -> list[str]:
    return [f"Failed on {level.cells} cells: {level.message}" for level in levels if level.status == "failed"]


def has_estimates(study: Study) -> bool:
    return any(level.estimate is not None for level in study.levels)


def estimate_label(study: Study) -> str:
    return "bound" if all(v.guaranteed for v in study.levels if v.estimate is not None) else "estimate"


def _grid(study: Study) -> list[list[str]]:
    grid = [header(error_label(study)), *map(cells_of, study.levels)]
    if has_estimates(study):  # before the error, or in its place if it is the same
        place, label = list(SHOWN).index("error"), estimate_label(study)
        star = {True: "" if label == "bound" else "*", False: ""}
        values = ["" if v.estimate is None else f"{v.estimate:.4e}{star[v.guaranteed]}" for v in study.levels]
        for row, cell in zip(grid, [label, *values], strict=True):
            row[place : place + (study.error_kind == "estimated")] = [cell]
    return grid


def _estimate_notes(study: Study) -> list[str]:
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


def _notes(study: Study) -> list[str]:
    notes = [f"Certificate: {', '.join(dict.fromkeys(v.certificate for v in study.levels if v.certificate))}."]
    if has_estimates(study):
        notes += _estimate_notes(study)
    elif study.error_kind == "estimated" and any(level.error is not None for level in study.levels):
        notes.append("Each error is estimated as the L2 distance to the next level's solution.")
    if len(study.levels) > 1 and any(v.converged and v.error and not is_resolved(v) for v in study.levels):
        notes.append("Rates are blank where the solver's error may be a tenth of the total; lower tol.")
    if study.interrupted:
        notes.append("Interrupted: the remaining meshes were not solved.")
    return notes + failures(study.levels)


def to_text(study: Study) -> str:
    return text_table(title(study), _grid(study), _notes(study))


def text_table(caption: str, grid: list[list[str]], notes: list[str]) -> str:
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    lines = ["  ".join([*(cell.rjust(w) for cell, w in zip(row[:-1], widths, strict=False)), row[-1]]) for row in grid]
    return "\n".join(map(printable, [caption, *lines, *notes]))


def to_html(study: Study) -> str:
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


def to_latex(study: Study) -> str:
    return latex_table(title(study), _grid(study), _notes(study))


def latex_table(caption: str, grid: list[list[str]], notes: list[str]) -> str:
    width = len(grid[0])
    escaped = lambda text: printable(text).translate(LATEX_ESCAPES)
    across = lambda text: rf"\multicolumn{{{width}}}{{l}}{{{escaped(text)}}} \\"
    header, *body = (" & ".join(map(escaped, row)) + r" \\" for row in grid)
    lines = [rf"\begin{{tabular}}{{{'r' * (width - 1)}l}}", across(caption), r"\hline", header, r"\hline", *body]
    wrapped = [line for note in notes for line in textwrap.wrap(note, NOTE_WIDTH)]
    return "\n".join([*lines, r"\hline", *map(across, wrapped), r"\end{tabular}", ""])


def to_csv(study: Study) -> str:
    labels = {name: getattr(study, name) for name in ("problem", "method", "geometry", "error_kind")}
    names = [*COLUMNS, *(ESTIMATE_COLUMNS if has_estimates(study) else ())]
    return csv_text([*names, *labels], [[*(level[name] for name in names), *labels.values()] for level in study.levels])


def csv_text(names: list[str], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_inert, row) for row in (names, *rows))
    return text.getvalue()


def _inert(value: Any) -> Any:
    """A spreadsheet runs a cell that starts with one of these as a formula."""
    if not isinstance(value, str):
        return value
    value = printable(value)
    return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
