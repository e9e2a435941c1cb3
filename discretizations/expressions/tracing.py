"""Reads a user's function by running it on symbols.

It gets a few symbolic points at once, so that the result shows whether it mixes them. One that cannot take arrays, or
that reduces them as ``np.linalg.norm(x)`` does, gets a single point.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from hilbertvi.discretizations.expressions.calling import (
    MIXES_POINTS,
    NUMBER,
    Coordinate,
    Layout,
    Sampled,
    UserFunction,
    agree,
    at_each_point,
    grouped,
    name_of,
)
from hilbertvi.discretizations.expressions.expression import Expression, apply, leaf, substitute
from hilbertvi.discretizations.expressions.opaque import Output
from hilbertvi.discretizations.expressions.program import Program
from hilbertvi.discretizations.expressions.purity import formula_of
from hilbertvi.discretizations.expressions.symbols import (
    MAX_BRANCHES,
    Path,
    Symbol,
    Symbols,
    UntraceableError,
    as_symbols,
    expression_of,
)
from hilbertvi.discretizations.expressions.vocabulary import where
from hilbertvi.spaces.validation import Array

ARGUMENT, OTHER_POINT = "argument", "other point"
# Values at which a trace is compared with the function, if the caller knows of none in its domain.
SOME_VALUES = np.array([0.31, 0.58, 0.17, 0.83, 0.46, 0.72, 0.94])


MAX_CACHED_TRACES = 256  # an operator that is a lambda gives the same functions at each call
_TRACES: dict[Hashable, Traced] = {}


class Traced(NamedTuple):
    """The entries of a function's value, in row-major order, as expressions of the components of its arguments."""

    entries: list[Expression]
    shape: tuple[int, ...]

    def at(self, operands: Sequence[Expression]) -> list[Expression]:
        replacements = {leaf(ARGUMENT, i): operand for i, operand in enumerate(operands)}
        return [substitute(entry, replacements) for entry in self.entries]


def read(
    function: UserFunction, layout: Layout, samples: Callable[[], Array] | None = None, outputs: int = 1
) -> Traced:
    """The function's trace or, if it has none, an opaque step.

    `samples` gives a row for each component of the arguments, and seven columns. Without it, an opaque function is
    taken to have so many `outputs`, and is not called.
    """
    key = formula_of(function), layout
    if (known := _TRACES.get(key)) is not None:
        return known
    values = None if samples is None else samples()
    try:
        traced = trace(function, layout, values)
    except UntraceableError as error:
        sampled = Sampled(function, layout, str(error), isinstance(error, _ForOnePointError))
        shape = (outputs,) if values is None else sampled.at(values).shape[:-1]
        call = apply(sampled, *_arguments(layout))
        return Traced([apply(Output(i), call) for i in range(int(np.prod(shape)))], shape)
    if key[0] is not None:
        if len(_TRACES) >= MAX_CACHED_TRACES:
            _TRACES.clear()
        _TRACES[key] = traced
    return traced


def trace(function: UserFunction, layout: Layout, samples: Array | None = None) -> Traced:
    """Raises UntraceableError, or ValueError for a function that mixes its points."""
    if samples is None:
        samples = np.array([np.roll(SOME_VALUES, i) for i in range(len(_arguments(layout)))])
    mixes, failure = False, None
    with np.errstate(all="ignore"):
        try:
            traced, paths = _on_arrays(function, layout)
            if not any(OTHER_POINT in entry.kinds for entry in traced.entries):
                return _confirmed(traced, function, layout, samples, one_point=False)
            mixes = not any(path.reduces_one_number for path in paths)
        except Exception as error:
            failure = error
        try:
            traced, paths = _on_one_point(function, layout, keeps_symbols=mixes)
            is_suspect = mixes or isinstance(failure, _ContradictedError)
            if not (is_suspect and any(path.reduces_one_number for path in paths)):
                return _confirmed(traced, function, layout, samples, one_point=True)
        except Exception as error:
            if not mixes:
                kind = UntraceableError if failure else _ForOnePointError
                raise kind(_reason(failure if isinstance(failure, UntraceableError) else error)) from None
    raise ValueError(MIXES_POINTS.format(name_of(function)))


class _ContradictedError(UntraceableError):
    """The function gives other values for numbers than for symbols."""


class _ForOnePointError(UntraceableError):
    """The function cannot be traced, and has shown that it is written for a single point."""


def _reason(error: Exception) -> str:
    if isinstance(error, UntraceableError):
        return str(error)
    return "it needs plain numbers, as the math module, compiled code and np.asarray(x, float) do"


def over_all_paths(
    run: Callable[[Path], list[Expression]], path_for: Callable[[dict[Expression, bool]], Path] = Path
) -> tuple[list[Expression], list[Path]]:
    """Runs once for each way through the branches, and joins the results by their conditions."""
    paths: list[Path] = []

    def explore(decided: dict[Expression, bool]) -> list[Expression]:
        if len(paths) == MAX_BRANCHES:
            raise UntraceableError("it has too many branches")
        paths.append(path := path_for(decided))
        results, met = run(path), list(path.decided.items())
        for i in reversed(range(len(decided), len(met))):
            others = explore({**dict(met[:i]), met[i][0]: False})
            results = [where(met[i][0], a, b) for a, b in zip(results, others, strict=True)]
        return results

    return explore({}), paths


def _arguments(layout: Layout) -> list[Expression]:
    return [leaf(ARGUMENT, i) for i in range(sum(max(size, 1) for size in layout))]


def _on_arrays(function: UserFunction, layout: Layout) -> tuple[Traced, list[Path]]:
    """The value at the first of a few points. A value with no axis for the points marks its paths as reducing."""
    count = next(n for n in (2, 3, 4, 5) if n not in layout)
    shapes = []

    def run(path: Path) -> list[Expression]:
        rows = np.empty((len(_arguments(layout)), count), object)
        for i, argument in enumerate(_arguments(layout)):
            rows[i] = [Symbol(leaf(OTHER_POINT, i, j) if j else argument, path) for j in range(count)]
        own = zip(layout, grouped(layout, rows.view(Symbols)), strict=True)
        value = function(*(a[0] if size == NUMBER else a for size, a in own))
        path.reduces_one_number = isinstance(value, Symbol) or getattr(value, "ndim", None) == 0
        shapes.append((values := _first_point(value, count)).shape)
        return [expression_of(entry) for entry in values.flat]

    entries, paths = over_all_paths(run)
    return Traced(entries, shapes[0]), paths


def _first_point(value: object, count: int) -> Array:
    if isinstance(value, list | tuple):
        parts = [_first_point(part, count) for part in value]
        return np.stack([part.reshape(()) if part.size == 1 else part for part in parts])
    array = np.asarray(as_symbols(value))
    return array[..., 0] if array.shape[-1:] == (count,) else array


class _Coordinate(Symbol):
    """A point in 1D."""

    __slots__ = ()

    def __getitem__(self, index: int) -> Symbol:
        return (Symbol(self.expression, self.path),)[index]


class _KeptSymbol(_Coordinate):
    """In a plain array, its mean could be taken unseen."""

    __slots__ = ()

    def __array__(self, *arguments: object, **options: object) -> NoReturn:
        raise UntraceableError("it makes an array of one number")


def _on_one_point(function: UserFunction, layout: Layout, keeps_symbols: bool) -> tuple[Traced, list[Path]]:
    coordinate_type = _KeptSymbol if keeps_symbols else _Coordinate
    shapes = []

    def run(path: Path) -> list[Expression]:
        arguments: list[Symbol | Symbols] = []
        for size, own in zip(layout, grouped(layout, _arguments(layout)), strict=True):
            if size > 1:
                arguments.append(as_symbols([Symbol(component, path) for component in own]))
            else:
                kind = coordinate_type if size == 1 or keeps_symbols else Symbol
                arguments.append(kind(own[0] if size == 1 else own, path))
        shapes.append((values := _first_point(function(*arguments), -1)).shape)
        return [expression_of(entry) for entry in values.flat]

    entries, paths = over_all_paths(run)
    return Traced(entries, shapes[0]), paths


def _confirmed(traced: Traced, function: UserFunction, layout: Layout, samples: Array, one_point: bool) -> Traced:
    """Rejects a trace that plain numbers contradict, as they do if the function asks how many points it has."""
    samples = samples.copy()
    for size, own in zip(layout, grouped(layout, samples), strict=True):
        if size == NUMBER:
            own[:] = own[0]
    count = 1 if one_point else samples.shape[1]
    expected = [np.broadcast_to(a, count) for a in Program(traced.entries)(lambda x: samples[x.component, :count])]
    arguments = zip(layout, grouped(layout, samples[:, 0] if one_point else samples), strict=True)
    try:
        if one_point:
            value = np.asarray(function(*(Coordinate(a[0]) if size == 1 else a for size, a in arguments)), float)
        else:
            value = at_each_point(function(*(a[0] if size == NUMBER else a for size, a in arguments)), count)
    except (ValueError, ArithmeticError):  # it is not defined there, or cannot take this many points
        if one_point:
            return traced
        raise
    if value.size != len(expected) * count or not agree(np.array(expected), value.astype(float).reshape(-1, count)):
        raise _ContradictedError("it gives other values for numbers than for symbols")
    return traced
