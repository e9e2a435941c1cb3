"""A method from its name and parameters. They are parsed as literals, and never evaluated."""

from __future__ import annotations

import ast
import re

from hilbertvi.cli.files import load_name, place_of
from hilbertvi.solvers.method import Method
from hilbertvi.solvers.selection import METHODS, as_method


def method_from(text: str) -> Method:
    """The method that a text names, such as "fspa", "fspa(memory=0)" or "mine.py:Golden(step=0.1)"."""
    if not (match := re.fullmatch(r"\s*(.*\.py:\w+|[\w.-]+)\s*(\(.*\))?\s*", text, re.DOTALL | re.IGNORECASE)):
        raise ValueError(f"cannot read the method {text!r}. Write NAME, NAME(KEY=VALUE, ...) or FILE.py:CLASS.")
    arguments, options = _literals(match[2] or "()", text)
    place = place_of(match[1])
    kind = type(as_method(_usual_name(match[1]))) if place is None else load_name(*place)
    if isinstance(kind, Method) and not match[2]:
        return kind
    if not isinstance(method := kind(*arguments, **options), Method):
        raise TypeError(f"{match[1]} must be a subclass of hilbertvi.Method, with a method iterate(problem, start)")
    return method


def _usual_name(name: str) -> str:
    return {kind.__name__: key for key, kind in METHODS.items()}.get(name, name)


def _literals(brackets: str, text: str) -> tuple[list[object], dict[str, object]]:
    try:
        call = ast.parse(f"f{brackets}", mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and all(k.arg for k in call.keywords)):
            raise ValueError
        return list(map(_literal, call.args)), {str(k.arg): _literal(k.value) for k in call.keywords}
    except (SyntaxError, ValueError, RecursionError):
        raise ValueError(
            f"the parameters in {text!r} must be numbers, words or lists of them. For more, define the method in a "
            "file and give FILE.py:NAME."
        ) from None


def _literal(node: ast.expr) -> object:
    if isinstance(node, ast.Name):  # a shell takes the quotes from a word
        return word_value(node.id)
    return ast.literal_eval(node)


def word_value(word: str) -> bool | str | None:
    return {"true": True, "false": False, "none": None}.get(word.lower(), word)
