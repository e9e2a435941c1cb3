"""Labels of tables and pictures. A plain string is text, whatever it holds, and a `TeX` may hold mathematics."""

from __future__ import annotations

import contextlib
import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Mapping

from hilbertvi.spaces.validation import describe, printable

DOLLAR = re.compile(r"(?<!\\)\$")
# Matplotlib draws these, but LaTeX would end a cell, start a comment, or run a command that Matplotlib has not read.
NOT_MATHEMATICS = re.compile(r"(?<!\\)[&%#]|\^\^|\\\\|\\text\s*\{[^}]*[\\^_{]")
GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
# pdfLaTeX stops at these characters, so they are written as the commands that set them.
SYMBOLS = {
    **{c: "\\" + unicodedata.name(c).split()[-1].lower().replace("lamda", "lambda") for c in GREEK if c.islower()},
    **{c: "\\" + unicodedata.name(c).split()[-1].title().replace("Lamda", "Lambda") for c in GREEK if c.isupper()},
    **{c: f"{{}}_{digit}" for digit, c in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "ε": r"\varepsilon",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "∞": r"\infty",
    "−": "-",
    "‖": r"\|",
    "→": r"\to",
    "∈": r"\in",
    "∇": r"\nabla",
    "∫": r"\int",
    "†": r"{}^\dagger",
}
IN_MATHEMATICS = str.maketrans({c: command + " " for c, command in SYMBOLS.items()})
IN_TEXT = str.maketrans(
    {
        **{c: rf"\ensuremath{{{command}}}" for c, command in SYMBOLS.items()},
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


class TeX(str):
    r"""A label with mathematics between dollar signs, as in ``TeX(r"Tseng, $\theta = 1$")``.

    It is a string, and may name a method, a problem, a start, an error or a tracked quantity. LaTeX tables, notebooks
    and pictures typeset its mathematics. The rest is plain text, in which ``\$`` is a dollar sign.

    Mathematics that Matplotlib cannot draw is refused at once, and so is any command that does more than typeset.
    """

    __slots__ = ()

    def __new__(cls, label: str) -> TeX:
        if not isinstance(label, str):
            raise TypeError(f"TeX takes a string, not {describe(label)}")
        if reason := _why_refused(label):
            raise ValueError(f"cannot typeset the label {str.__repr__(label)}: {reason}")
        return super().__new__(cls, label)

    def __str__(self) -> str:
        return self  # so that it stays a TeX where labels of any type are made strings, as Matplotlib does

    def __reduce__(self) -> tuple[Callable[[str], TeX], tuple[str]]:
        return _unchecked, (str.__str__(self),)


def _unchecked(label: str) -> TeX:
    """A label whose mathematics comes from labels that were checked."""
    return str.__new__(TeX, label)


def _why_refused(label: str) -> str:
    from matplotlib.mathtext import MathTextParser

    pieces = DOLLAR.split(label)
    if not label.isprintable():
        return r'it holds a control character. Write a raw string, as in r"$\theta$".'
    if len(pieces) % 2 == 0:
        return r"a dollar sign has no partner. Write \$ for the sign itself."
    if any("\\" in text.replace(r"\$", "") for text in pieces[::2]):
        return "commands belong between dollar signs, and what is outside them is plain text."
    for formula in pieces[1::2]:
        if found := NOT_MATHEMATICS.search(formula):
            return f"LaTeX would not read {found[0]} as mathematics. Put it outside the dollar signs."
    try:
        MathTextParser("path").parse(label)
    except (ValueError, RecursionError) as error:
        cause = str(error).strip().splitlines()[-1]
        return f"Matplotlib cannot draw it ({cause}). Use the commands of its mathtext, or a plain string."
    return ""


def joined(parts: Iterable[object], separator: str = "") -> str:
    """One label of several, in which the plain ones stay text."""
    labels = list(map(str, parts))
    if not any(isinstance(label, TeX) for label in labels):
        return separator.join(labels)
    escaped = (label if isinstance(label, TeX) else printable(label).replace("$", r"\$") for label in labels)
    return _unchecked(separator.join(escaped))


def one_line(label: str) -> str:
    return label if isinstance(label, TeX) else printable(label)


def wrapped(label: str, width: int) -> list[str]:
    """The label in lines, of which none ends within mathematics."""
    if not isinstance(label, TeX):
        return textwrap.wrap(label, width)
    glued = "$".join(piece.replace(" ", "\0") if k % 2 else piece for k, piece in enumerate(DOLLAR.split(label)))
    lines = textwrap.wrap(glued, width, break_long_words=False, break_on_hyphens=False)
    return [_unchecked(line.replace("\0", " ")) for line in lines]


def in_latex(label: str) -> str:
    return _rendered(label, lambda text: text.translate(IN_TEXT), lambda math: f"${math.translate(IN_MATHEMATICS)}$")


def in_html(label: str) -> str:
    """The label for an element that MathJax has been told to ignore."""
    span = '<span class="tex2jax_process mathjax_process">${}$</span>'
    return _rendered(label, html.escape, lambda math: span.format(html.escape(math)))


def _rendered(label: str, text: Callable[[str], str], mathematics: Callable[[str], str]) -> str:
    if not isinstance(label, TeX):
        return text(printable(label))
    pieces = enumerate(DOLLAR.split(label))
    return "".join(mathematics(piece) if k % 2 else text(piece.replace(r"\$", "$")) for k, piece in pieces)


def tex_among(labels: Iterable[object]) -> list[str]:
    """The entry "tex" of a file, which says which of its labels are TeX."""
    return sorted({label for label in labels if isinstance(label, TeX)})


def stored_tex(entry: Mapping[str, object]) -> dict[str, str]:
    """The TeX labels that an entry of a file lists, by their strings. One that `TeX` refuses is left as text."""
    listed, found = entry.get("tex", []), dict[str, str]()
    if not isinstance(listed, list) or not all(isinstance(label, str) for label in listed):
        raise ValueError("'tex' is not a list of labels")
    for label in listed:
        with contextlib.suppress(ValueError):
            found[label] = TeX(label)
    return found
