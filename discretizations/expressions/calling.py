"""Calls a user's function on many points: all at once if it can take them, and otherwise one by one."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from hilbertvi.discretizations.expressions.expression import Numbers
from hilbertvi.discretizations.expressions.opaque import Opaque
from hilbertvi.spaces.validation import Array, unmasked

ABOUT_POINTS = "It receives points x of shape (dim, n): write x[0] and x[1] for the coordinates."
MIXES_POINTS = (
    "the value of {} at one point depends on the other points that it is given, as in x[0] - x[0].mean(), so it is no "
    "function of the point. For a mean over the domain use space.integrate, and give a sum or a norm over the "
    "coordinates axis=0."
)
CHECKED_POINTS = 16  # of the first call with arrays, which are repeated one by one
AGREEMENT = 1e-6  # what single precision allows

# How an argument is given for n points. A positive number of components gives the shape (components, n).
VALUES, NUMBER = 0, -1  # the shape (n,), and one number for all the points
Layout = tuple[int, ...]

# It may be called with floats, arrays or symbols. What it returns is checked after the call.
UserFunction = Callable[..., object]


class Coordinate(float):
    """A point in 1D: a float that can also be read as ``x[0]``."""

    def __getitem__(self, index: int) -> float:
        return (float(self),)[index]


def name_of(function: UserFunction) -> str:
    name, code = getattr(function, "__name__", type(function).__name__), getattr(function, "__code__", None)
    return f"the lambda on line {code.co_firstlineno}" if code and name == "<lambda>" else f"the function {name}"


def required_arguments(f: UserFunction) -> int | None:
    """How many positional arguments f needs, or None if its signature is hidden."""
    if isinstance(f, np.ufunc):
        return f.nin
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return None
    return sum(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)


def grouped(layout: Layout, rows: Any) -> list[Any]:
    """The arguments, from an array with a row for each of their components."""
    starts = itertools.accumulate((max(size, 1) for size in layout), initial=0)
    return [rows[i : i + size] if size > 0 else rows[i] for size, i in zip(layout, starts, strict=False)]


def at_each_point(value: object, count: int) -> Array:
    """What a function has returned for so many points, with the points along the last axis."""
    if isinstance(value, list | tuple):
        parts = [at_each_point(part, count) for part in value]
        return np.stack([part[0] if part.shape == (1, count) else part for part in parts])
    array = unmasked("what a function returns", value)
    return array if array.shape[-1:] == (count,) else np.repeat(array[..., None], count, axis=-1)


class Sampled(Opaque):
    """A user's function that could not be traced. It has a row for each of its outputs.

    `why` says what stopped the trace. With `one_by_one` it is known to be written for a single point.
    """

    has_outputs = True

    def __init__(self, function: UserFunction, layout: Layout, why: str, one_by_one: bool = False) -> None:
        self._function, self._layout, self._one_by_one = function, layout, one_by_one
        self.name = f"{name_of(function)} ({why})"
        self._is_checked = False

    def __call__(self, *operands: Numbers) -> Array:
        arrays = np.broadcast_arrays(*operands)
        values = self.at(np.array([array.ravel() for array in arrays], dtype=float))
        return values.reshape(-1, *arrays[0].shape)

    def at(self, rows: Array) -> Array:
        """The function's values, in the shape of one value followed by an axis for the points."""
        count = rows.shape[1]
        if count <= len(rows) + 1:  # so few could be mistaken for components
            return self.at(np.tile(rows, len(rows) + 2))[..., :count]
        values = None if self._one_by_one else self._all_at_once(rows)
        if values is None:
            return np.stack([self._at_one_point(point) for point in rows.T], axis=-1)
        if not self._is_checked:
            self._require_pointwise(rows, values)
            self._is_checked = True
        return values

    def _all_at_once(self, rows: Array) -> Array | None:
        try:
            value: Any = self._function(*grouped(self._layout, rows.copy()))  # it may work in place
        except Exception:  # the call on one point raises the function's own error, if it has one
            return None
        if not isinstance(value, list | tuple) and np.shape(value)[-1:] != rows.shape[1:]:
            return None
        return _real(at_each_point(value, rows.shape[1]))

    def _at_one_point(self, point: Array) -> Array:
        own = zip(self._layout, grouped(self._layout, point.copy()), strict=True)
        try:
            return _real(self._function(*(Coordinate(a[0]) if size == 1 else a for size, a in own)))
        except (TypeError, IndexError, AttributeError) as error:
            try:
                value: Any = self._function(*grouped(self._layout, point[:, None].copy()))
                is_listed = isinstance(value, list | tuple)
                return _real(at_each_point(value, 1) if is_listed else np.atleast_1d(value)).squeeze(-1)
            except (TypeError, IndexError, ValueError):
                if self._layout[0] > 0:
                    error.add_note(ABOUT_POINTS)
                raise error from None

    def _require_pointwise(self, rows: Array, values: Array) -> None:
        # By the golden ratio, so that the choice cannot fall in step with the points of a cell.
        chosen = (np.arange(1, CHECKED_POINTS + 1) * 0.6180339887 % 1 * rows.shape[1]).astype(int)
        alone = [self._all_at_once(rows[:, [i] * (len(rows) + 2)]) for i in chosen]
        repeated = [own[..., 0] for own in alone if own is not None]
        if len(repeated) == len(chosen) and not agree(np.stack(repeated, axis=-1), values[..., chosen]):
            raise ValueError(MIXES_POINTS.format(name_of(self._function)))


def agree(a: Array, b: Array) -> bool:
    size = np.abs(b[np.isfinite(b)]).max(initial=0)
    with np.errstate(invalid="ignore"):
        return bool(((np.abs(a - b) <= AGREEMENT * np.abs(b) + 1e-12 * size) | (a == b) | np.isnan(b)).all())


def _real(value: object) -> Array:
    """A copy, since a function may return the same work array each time."""
    array = unmasked("what a function returns", value)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"a function must return real numbers, but returned {array.flat[0]!r}")
    return array.astype(float)
