"""Calls a user's function on many points: all at once if that is right, and otherwise one by one."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hilbertvi.discretizations.forms.vectorization import acts_pointwise
from hilbertvi.spaces.validation import Array, unmasked

ABOUT_POINTS = "It receives points x of shape (dim, n): write x[0] and x[1] for the coordinates."


class Coordinate(float):
    """A point in 1D: a float that can also be read as ``x[0]``."""

    def __getitem__(self, index: int) -> float:
        return (float(self),)[index]


def call_on_points(f: Callable[..., Any], *points: Array) -> Array:
    """f at points of shape (dim, n): all at once if it can, and otherwise one by one."""
    dim, count = points[0].shape
    if count == dim > 1:  # a square array would hide a function that works along the wrong axis
        return call_on_points(f, *(np.hstack([p, p[:, :1]]) for p in points))[:-1]
    values = _all_at_once(f, points, count)
    if values is None:
        if len(points) == 1 and (count := required_arguments(f) or 0) > 1:
            raise TypeError(
                f"a function of points takes one argument, not {count}. {ABOUT_POINTS} For a set that moves in time, "
                "give evolve a function of t that returns the set."
            )
        return _point_by_point(f, points)
    if acts_pointwise(f, points, values, f):
        return values
    try:
        return _point_by_point(f, points)
    except (TypeError, IndexError, ValueError):  # it takes only arrays, so each point goes as a column
        return _one_by_one(f, zip(*(np.array(p.T)[:, :, None] for p in points), strict=True))


def required_arguments(f: Callable[..., Any]) -> int | None:
    """None if its signature is hidden."""
    if isinstance(f, np.ufunc):
        return f.nin
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return None
    return sum(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)


def _point_by_point(f: Callable[..., Any], points: tuple[Array, ...]) -> Array:
    if len(points[0]) > 1:
        try:
            return _one_by_one(f, zip(*(np.array(p.T) for p in points), strict=True))
        except (TypeError, IndexError) as error:
            error.add_note(ABOUT_POINTS)
            raise
    try:
        return _one_by_one(f, zip(*(map(Coordinate, p[0]) for p in points), strict=True))
    except (TypeError, AttributeError) as error:
        try:
            return _one_by_one(f, zip(*(np.array(p.T) for p in points), strict=True))
        except (TypeError, DeprecationWarning):
            raise error from None


def call_on_values(g: Callable[..., Any], arguments: list[Array]) -> Array:
    for argument in arguments:  # they may be views of a vector's coefficients
        argument.flags.writeable = False
    values = _all_at_once(g, arguments, len(arguments[0]))
    if values is None:
        return _one_by_one(g, zip(*(a.tolist() for a in arguments), strict=True))
    if acts_pointwise(g, arguments, values, g):
        return values
    return _one_by_one(g, zip(*(a[:, None] for a in arguments), strict=True))


def _all_at_once(f: Callable[..., Any], arguments: Any, count: int) -> Array | None:
    if any(a.flags.writeable for a in arguments):  # a function may work in place
        arguments = [a.copy() for a in arguments]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Conversion of an array with ndim > 0")
            values = np.asanyarray(f(*arguments))
    except Exception:  # the point-by-point attempt raises the function's own error, if it has one
        return None
    return _real(values).reshape(count) if values.shape in ((count,), (1, count)) else None


def _one_by_one(f: Callable[..., Any], arguments: Any) -> Array:
    results = [f(*point) for point in arguments]
    if any(np.size(value) != 1 for value in results if not isinstance(value, float)):
        raise ValueError(f"a function must return one number for each point. {ABOUT_POINTS}")
    return _real(
        np.array([v if isinstance(v, float) else unmasked("what a function returns", v).item() for v in results])
    )


def _real(values: Array) -> Array:
    values = unmasked("what a function returns", values)
    if values.dtype.kind not in "fiub":
        raise TypeError(f"a function must return real numbers, but returned {values.flat[0]!r}")
    return values.astype(float, copy=False)
