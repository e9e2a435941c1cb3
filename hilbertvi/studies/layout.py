"""Sets a table as text, HTML or LaTeX. Users' text stays text in each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from hilbertvi.spaces.validation import printable
from hilbertvi.studies.labels import in_html, in_latex, wrapped

NOTE_WIDTH = 40  # LaTeX does not break a line in a table


class Bold(str):
    """An entry that LaTeX sets in bold."""


@dataclass(frozen=True)
class Table:
    """`blocks` are runs of rows that belong together. `groups` are headings above the header, with their spans."""

    caption: str
    header: list[str]
    blocks: list[list[list[str]]]
    notes: list[str]
    alignment: str  # "l" or "r" for each column
    groups: Sequence[tuple[str, int]] = ()

    @property
    def _rows(self) -> list[list[str]]:
        return [row for block in self.blocks for row in block]

    @property
    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(self.header, *self._rows, strict=True)]

    def text(self) -> str:
        widths, above, first = self._widths, [], 0
        for heading, span in self.groups:
            room = sum(widths[first : first + span]) + 2 * (span - 1)
            widths[first] += max(len(heading) - room, 0)
            above.append(heading.rjust(room))
            first += span
        if self.alignment.endswith("l"):
            widths[-1] = 0
        lines = ["  ".join(map(str.rjust, row, widths)) for row in (self.header, *self._rows)]
        return "\n".join(map(printable, filter(None, [self.caption, "  ".join(above), *lines, *self.notes])))

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f'<{tag} style="text-align:right">{in_html(c)}</{tag}>' for c in cells) + "</tr>"

        # The classes keep Jupyter from typesetting a name that holds dollar signs.
        lines = ['<table class="tex2jax_ignore mathjax_ignore">', f"<caption>{in_html(self.caption)}</caption>"]
        lines += [f"<thead>{row(self.header, 'th')}</thead>", "<tbody>"]
        lines += [*(row(cells, "td") for cells in self._rows), "</tbody>"]
        footer = "<br>".join(map(in_html, filter(None, self.notes)))
        lines.append(f'<tfoot><tr><td colspan="{len(self.header)}" style="text-align:left">{footer}</td></tr></tfoot>')
        return "\n".join([*lines, "</table>", ""])

    def latex(self) -> str:
        across = lambda text: rf"\multicolumn{{{len(self.header)}}}{{l}}{{{in_latex(text)}}} \\"
        lines = [rf"\begin{{tabular}}{{{self.alignment}}}", *map(across, filter(None, [self.caption])), r"\hline"]
        if self.groups:
            spans = (rf"\multicolumn{{{span}}}{{c}}{{{in_latex(heading)}}}" for heading, span in self.groups)
            lines.append(" & ".join(spans) + r" \\")
        lines += [_latex_row(self.header), r"\hline"]
        is_ruled = any(len(block) > 1 for block in self.blocks)
        for block in self.blocks if is_ruled else [self._rows]:
            lines += [*map(_latex_row, block), r"\hline"]
        room = max(NOTE_WIDTH, sum(self._widths) + 2 * len(self.header))
        lines += [across(line) for note in self.notes for line in wrapped(note, room)]
        return "\n".join([*lines, r"\end{tabular}", ""])


def _latex_row(cells: list[str]) -> str:
    line = " & ".join(rf"\textbf{{{in_latex(cell)}}}" if isinstance(cell, Bold) else in_latex(cell) for cell in cells)
    # A bracket or a star would be read as part of the line break before it.
    return ("{}" if line.lstrip().startswith(("[", "*")) else "") + line + r" \\"
