"""A study as text, HTML, LaTeX or CSV. Users' text stays text in each."""

from __future__ import annotations

import csv
import html
import io
from collections.abc import Iterable
from typing import Any

from hilbertvi.spaces.validation import printable
from hilbertvi.studies.level import COLUMNS, Level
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
LATEX_ESCAPES = str.maketrans(
    {
        **{c: "\\" + c for c in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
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


def _grid(study: Study) -> list[list[str]]:
    return [header(error_label(study)), *map(cells_of, study.levels)]


def _notes(study: Study) -> list[str]:
    notes = [f"Certificate: {', '.join(dict.fromkeys(v.certificate for v in study.levels if v.certificate))}."]
    if study.error_kind == "estimated" and any(level.error is not None for level in study.levels):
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
    def across(text: str) -> str:
        return rf"\multicolumn{{{len(SHOWN)}}}{{l}}{{{printable(text).translate(LATEX_ESCAPES)}}} \\"

    header, *body = (
        " & ".join(printable(cell).translate(LATEX_ESCAPES) for cell in row) + r" \\" for row in _grid(study)
    )
    lines = [rf"\begin{{tabular}}{{{'r' * (len(SHOWN) - 1)}l}}", across(title(study)), r"\hline", header, r"\hline"]
    return "\n".join([*lines, *body, r"\hline", *map(across, _notes(study)), r"\end{tabular}", ""])


def to_csv(study: Study) -> str:
    labels = {name: getattr(study, name) for name in ("problem", "method", "geometry", "error_kind")}
    return csv_text(
        [*COLUMNS, *labels], [[*(level[name] for name in COLUMNS), *labels.values()] for level in study.levels]
    )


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
