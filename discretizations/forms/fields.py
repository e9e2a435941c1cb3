"""Functions with vector or matrix values."""

import contextlib
import functools
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from hilbertvi.discretizations.forms.calling import call_on_points
from hilbertvi.discretizations.forms.functions import OfSites, Pointwise, Sites, evaluate, is_number
from hilbertvi.discretizations.forms.vectorization import acts_pointwise
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, real_array


def is_constant(f: Any) -> bool:
    return is_number(f) or (isinstance(f, list | tuple | np.ndarray) and all(map(is_constant, f)))


def evaluate_field(name: str, f: Any, sites: Sites, rank: int) -> Array:
    """Values in shape (dim,) * rank + (cells, q). A matrix may also be a scalar, which keeps shape (cells, q).

    f is a nested list of functions, or a callable that returns one of numbers and arrays.
    """
    dim = sites.mesh.points.shape[1]
    if isinstance(f, Mapping):
        return _by_region(name, f, sites, rank)
    if isinstance(f, list | tuple | np.ndarray) and not is_number(f):
        values = _nested(f, sites)
    elif is_number(f) or isinstance(f, Vector | Pointwise) or dim == 1:
        values = evaluate(f if not callable(f) or isinstance(f, Vector) else _first_entry(f), sites)
    else:
        values = _called(f, sites, (dim,) * rank)
    if dim == 1 and rank == 1:
        values = values.reshape(-1, *sites.shape)
    if values.shape[:-2] != (dim,) * rank and not (rank == 2 and values.ndim == 2):
        kind = {0: "one value", 1: f"{dim} components", 2: f"one value or a {dim} by {dim} matrix"}[rank]
        raise ValueError(f"{name} must have {kind} at each point, not shape {values.shape[:-2]}")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is NaN or infinite at a quadrature point; it must be finite inside every cell")
    return values


def _by_region(name: str, f: Mapping[Any, Any], sites: Sites, rank: int) -> Array:
    dim = sites.mesh.points.shape[1]
    parts = [(chosen, evaluate_field(name, part, sites.among(chosen), rank)) for chosen, part in sites.by_region(f)]
    values = np.empty(max(part.shape[:-2] for _, part in parts) + sites.shape)
    for chosen, part in parts:
        values[..., chosen, :] = part if part.ndim == values.ndim else np.multiply.outer(np.eye(dim), part)
    return values


def _nested(f: Any, sites: Sites) -> Array:
    listed = isinstance(f, list | tuple | np.ndarray) and not is_number(f)
    return np.array([_nested(part, sites) for part in f]) if listed else evaluate(f, sites)


def _first_entry(f: Any) -> Any:
    def scalar(x: Any) -> Any:
        value = f(x)
        while isinstance(value, list | tuple) and len(value) == 1:
            value = value[0]
        return value.reshape(-1) if isinstance(value, np.ndarray) else value

    return scalar


def _called(f: Any, sites: Sites, expected: tuple[int, ...]) -> Array:
    points = sites.points
    try:
        shape = np.shape(f(points[:, 0].copy()))
    except (IndexError, TypeError, ValueError):
        shape = None
    if shape is None:  # it takes only arrays of points
        shape = _broadcast(f(points[:, :1].copy()), 1).shape[:-1]
    elif shape not in ((), expected):  # perhaps a lone point was broadcast against a column
        with contextlib.suppress(IndexError, TypeError, ValueError):
            shape = _broadcast(f(points[:, :1].copy()), 1).shape[:-1]
    if not shape:
        return evaluate(f, sites)
    try:
        values = _broadcast(f(points.copy()), points.shape[1])
    except (IndexError, TypeError, ValueError):
        values = np.empty(0)
    fits = values.shape == (*shape, points.shape[1]) and points.shape[1] not in shape
    if not (fits and acts_pointwise(f, [points], values, lambda x: _broadcast(f(x), 1))):
        entries = [call_on_points(functools.partial(_entry, f, index), points) for index in np.ndindex(shape)]
        values = np.array(entries)
    return values.reshape(*shape, *sites.shape)


def _entry(f: Any, index: tuple[int, ...], x: Array) -> Any:
    """Of the value at one point. For more it returns None, so that they are given one by one."""
    if x.ndim > 1:
        return None
    try:
        return np.asarray(f(x))[index]
    except (IndexError, TypeError):
        return _broadcast(f(x[:, None]), 1)[index]


def _broadcast(value: Any, count: int) -> Array:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim and value.shape[-1] != count):
        return np.array([_broadcast(part, count) for part in value])
    array = real_array("what a function returns", value)
    return array if array.ndim else np.full(count, array)


def components_of(name: str, f: Any, count: int) -> list[Any]:
    """The scalar functions that make up a field. None and a number stand for themselves in each component."""
    if f is None or is_number(f):
        return [f] * count
    if isinstance(f, Mapping):
        parts = {key: components_of(name, value, count) for key, value in f.items()}
        return [{key: own[i] for key, own in parts.items()} for i in range(count)]
    if callable(f) and not isinstance(f, Vector):
        return [OfSites(functools.partial(_component, name, f, count, i)) for i in range(count)]
    if not isinstance(f, Sized) or len(f) != count:
        raise ValueError(f"{name} must have {count} components: give a list of functions or a callable")
    return list(f)  # type: ignore[call-overload]


def _component(name: str, f: Any, count: int, index: int, sites: Sites) -> Array:
    values = _called(f, sites, (count,))
    if values.shape[:-2] != (count,):
        raise ValueError(f"{name} must have {count} components at each point, not shape {values.shape[:-2]}")
    return np.asarray(values[index])
