"""Recognises a function that is a formula in numbers alone, so that one trace serves each time it is given."""

from __future__ import annotations

import dis
import functools
import types
from collections.abc import Hashable

import numpy as np

from hilbertvi.spaces.introspection import names_in_code

MATHEMATICS = frozenset(["math", "numpy", "scipy.special", "numpy.linalg"])
OUTSIDE = frozenset(["random", "input", "open", "globals", "vars"])
MAX_DEPTH = 8  # of functions that call one another


class _ImpureError(Exception):
    pass


def formula_of(function: object) -> Hashable | None:
    """A function's code with all the values that it refers to. None if one could change unseen, as an array can."""
    try:
        return _key(function, MAX_DEPTH)
    except (_ImpureError, ValueError):  # the second is for a variable that is not yet assigned
        return None


def _key(thing: object, depth: int) -> object:
    if isinstance(thing, float | int | np.number):
        return type(thing), thing
    if isinstance(thing, np.ufunc | None) or (isinstance(thing, types.ModuleType) and thing.__name__ in MATHEMATICS):
        return thing
    if type(thing) is tuple:
        return tuple(_key(part, depth) for part in thing)
    if type(thing) is not types.FunctionType or not depth or thing.__kwdefaults__ or thing.__dict__:
        raise _ImpureError
    scope, cells = thing.__globals__, (cell.cell_contents for cell in thing.__closure__ or ())
    names = _names(thing.__code__, thing.__doc__)
    read = (scope[name] for name in names if name in scope)
    return thing.__code__, _key((*cells, *read, thing.__defaults__), depth - 1)


@functools.lru_cache(maxsize=256)
def _names(code: types.CodeType, docstring: str | None) -> list[str]:
    """The names that pure code uses. Code that holds a string is impure, since it might name a file by it."""
    names = names_in_code(code)
    has_text = any(isinstance(own, types.CodeType | str) and own != docstring for own in code.co_consts)
    imports = any(step.opname == "IMPORT_NAME" for step in dis.get_instructions(code))
    if has_text or imports or not OUTSIDE.isdisjoint(names):
        raise _ImpureError
    return names
