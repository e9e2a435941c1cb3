"""Stand-ins for numbers and arrays, which record what NumPy does with them."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hilbertvi.discretizations.expressions.expression import Expression, Operation, apply, constant, equal
from hilbertvi.discretizations.expressions.vocabulary import Interpolation, call, where

MAX_BRANCHES = 64  # ways through the `if`s of one function

_COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
_LOGICAL = {np.logical_and, np.logical_or, np.logical_xor, np.logical_not}
# What NumPy's operators mean if all their operands are truth values.
_ON_TRUTH = {
    np.bitwise_and: np.logical_and,
    np.multiply: np.logical_and,
    np.minimum: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.maximum: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}


class UntraceableError(TypeError):
    """The function does something that no expression can stand for."""


class Path:
    """One way through the branches of a function. Conditions that it has not met before are taken to be true.

    Attributes
    ----------
    reduces_one_number
        Whether a sum, a mean or the like was taken of a single number, as ``x[0].mean()`` is of one point.
    """

    def __init__(self, decided: dict[Expression, bool]) -> None:
        self.decided, self.reduces_one_number = dict(decided), False

    def decide(self, condition: Expression) -> bool:
        if len(self.decided) > MAX_BRANCHES:
            raise UntraceableError("it has too many branches")
        return self.decided.setdefault(condition, True) if condition.number is None else bool(condition.number)


class Symbol:
    """A number, or a truth value. Asking for its truth takes one branch of the `path`."""

    __slots__ = ("expression", "is_truth", "path")
    __hash__ = None  # type: ignore[assignment]
    is_symbolic = True
    shape, ndim, size = (), 0, 1

    def __init__(self, expression: Expression, path: Path, is_truth: bool = False) -> None:
        self.expression, self.path, self.is_truth = expression, path, is_truth

    def __bool__(self) -> bool:
        return self.path.decide(_truth(self))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> object:
        return _through_ufunc(ufunc, method, inputs, options)

    def __array_function__(
        self, function: Callable[..., object], types: Iterable[type], arguments: Any, options: Mapping[str, object]
    ) -> object:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*arguments, **options)
        self.path.reduces_one_number |= arguments[0] is self
        return function(*_as_arrays(arguments), **options)

    def __getattr__(self, name: str) -> object:
        """NumPy applies ``np.exp`` to a plain array of objects by calling ``.exp()`` on each."""
        if isinstance(ufunc := vars(np).get(name), np.ufunc):
            return functools.partial(_operate, ufunc, self)
        if name.startswith("_") or name == "dtype":
            raise AttributeError(name)
        self.path.reduces_one_number |= name not in ("astype", "clip", "copy")
        return getattr(as_symbols(self), name)


def _define_operators() -> None:
    def binary(ufunc: np.ufunc, order: int) -> Callable[[Symbol, object], object]:
        def method(self: Symbol, other: object) -> object:
            if isinstance(other, np.ndarray | list | tuple):
                return _through_ufunc(ufunc, "__call__", (self, other)[::order], {})
            is_scalar = isinstance(other, Symbol | numbers.Real | np.bool_)
            return _operate(ufunc, *(self, other)[::order]) if is_scalar else NotImplemented

        return method

    arithmetic: dict[str, np.ufunc] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide}
    arithmetic |= {"pow": np.power, "floordiv": np.floor_divide, "mod": np.remainder}
    arithmetic |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
    for name, ufunc in arithmetic.items():
        setattr(Symbol, f"__{name}__", binary(ufunc, 1))
        setattr(Symbol, f"__r{name}__", binary(ufunc, -1))
    comparisons = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
    for name, ufunc in (comparisons | {"eq": np.equal, "ne": np.not_equal}).items():
        setattr(Symbol, f"__{name}__", binary(ufunc, 1))
    unary = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert, "floor": np.floor}
    for name, function in (unary | {"ceil": np.ceil}).items():
        setattr(Symbol, f"__{name}__", lambda self, function=function: _operate(function, self))


_define_operators()


class Symbols(np.ndarray):
    """An array of symbols. NumPy itself indexes, reshapes and stacks it.

    ``x[mask]`` keeps all entries, which is right for what is assigned back under that mask. Any other use of them
    mixes the points, and so is noticed.
    """

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> object:
        return _through_ufunc(ufunc, method, inputs, options)

    def __array_function__(
        self, function: Callable[..., object], types: Iterable[type], arguments: Any, options: Mapping[str, object]
    ) -> object:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*arguments, **options)
        found = super().__array_function__(function, (np.ndarray,), arguments, options)
        return found.view(Symbols) if isinstance(found, np.ndarray) and found.dtype == object else found

    def __getitem__(self, index: Any) -> Any:
        index, mask = _without_mask(index)
        return super().__getitem__(index) if mask is None else super().__getitem__(index).copy()

    def __setitem__(self, index: Any, value: object) -> None:
        index, mask = _without_mask(index)
        value = value if mask is None else _where(mask, value, super().__getitem__(index))
        np.asarray(self)[index] = _plain(value)

    def astype(self, dtype: Any, *arguments: object, **options: object) -> Any:
        kind = np.dtype(dtype).kind
        if kind == "O":
            return self.copy()
        if kind not in "fib" or (kind == "f" and np.dtype(dtype).itemsize < 8):
            raise UntraceableError(f"it converts to {np.dtype(dtype)}")
        if kind == "b":
            return _elementwise(lambda a: _operate(np.logical_or, a, False), self)
        return _elementwise(lambda a: _operate(np.positive if kind == "f" or _is_truth(a) else np.trunc, a), self)


Scalar = Symbol | float  # an entry of an array while a function is traced; a truth value may be a bool
Traceable = Symbol | ArrayLike  # an operand of NumPy while a function is traced


def as_symbols(value: object) -> Symbols:
    return _plain(value).view(Symbols)


def expression_of(value: object) -> Expression:
    if isinstance(value, Symbol):
        return value.expression
    if isinstance(value, np.ndarray) and not value.ndim:
        return expression_of(value.item())
    if not isinstance(value, numbers.Real | np.bool_):
        raise UntraceableError(f"it computes with {type(value).__name__}")
    return constant(float(value))


def _is_truth(value: object) -> bool:
    return value.is_truth if isinstance(value, Symbol) else isinstance(value, bool | np.bool_)


def _truth(value: object) -> Expression:
    return expression_of(value) if _is_truth(value) else 1 - apply(equal, expression_of(value), 0)


def _like(operands: Iterable[object], expression: Expression, is_truth: bool = False) -> Any:
    for operand in operands:
        if isinstance(operand, Symbol):
            return Symbol(expression, operand.path, is_truth)
    return bool(expression.number) if is_truth else expression.number


def _operate(ufunc: Operation, *operands: object) -> Scalar:
    if ufunc in _ON_TRUTH and all(map(_is_truth, operands)):
        ufunc = _ON_TRUTH[ufunc]
    elif ufunc.__name__.startswith(("bitwise", "invert", "isnan", "isinf", "isfinite")):
        raise UntraceableError(f"it uses {ufunc.__name__} on numbers")
    if ufunc in _LOGICAL:
        return _like(operands, call(ufunc, *map(_truth, operands)), True)
    return _like(operands, call(ufunc, *map(expression_of, operands)), ufunc in _COMPARISONS)


def _plain(value: object) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        raise UntraceableError("it uses masked arrays")
    if not isinstance(value, Symbol):
        return np.asarray(value, dtype=object)
    holder = np.empty((), object)
    holder[()] = value
    return holder


def _as_arrays(value: object) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_as_arrays, value))
    return as_symbols(value) if isinstance(value, Symbol) else value


def _viewed(found: object) -> Any:
    return found.view(Symbols) if isinstance(found, np.ndarray) else found


def _elementwise(function: Callable[..., object], *operands: object) -> Any:
    return _viewed(np.frompyfunc(function, len(operands), 1)(*map(_plain, operands)))


def _add_as_arrays(a: Scalar, b: Scalar) -> Scalar:
    """In NumPy's arrays, True + True is True."""
    return _operate(np.logical_or if _is_truth(a) and _is_truth(b) else np.add, a, b)


def _through_ufunc(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    out, mask = options.pop("out", (None,))[0], options.pop("where", True)
    options = {name: options[name] for name in ("axis", "keepdims", "initial") if name in options}
    if ufunc.nout != 1 or method in ("at", "reduceat") or (mask is not True and out is None):
        raise UntraceableError(f"it uses {ufunc.__name__} in a way that is not known")
    if ufunc.signature:  # matmul and its like, which NumPy does with the objects' own sums and products
        found = _viewed(ufunc(*map(_plain, inputs), **options))
    elif ufunc.__name__ == "clip":
        found = _clip(*inputs)
    elif method == "__call__":
        found = _elementwise(_add_as_arrays if ufunc is np.add else functools.partial(_operate, ufunc), *inputs)
    else:
        arrays = [_plain(operand) for operand in inputs]
        if arrays[0].size == 1 and isinstance(only := arrays[0].item(), Symbol):
            only.path.reduces_one_number = True
        pairwise = np.frompyfunc(functools.partial(_operate, ufunc), 2, 1, identity=None)
        found = _viewed(getattr(pairwise, method)(*arrays, **options))
    if out is None:
        return found
    found = found if mask is True else _where(mask, found, out)
    if out.dtype != object:  # as in `total += term`, which binds the name to what is returned
        found = np.broadcast_to(_plain(found), out.shape).copy().view(Symbols)
        out[...] = np.nan
        return found
    np.asarray(out)[...] = _plain(found)
    return out


def _without_mask(index: object) -> tuple[Any, Symbols | None]:
    parts = index if isinstance(index, tuple) else (index,)
    masks = [part for part in parts if isinstance(part, Symbols)]
    if not masks:
        return index, None
    if len(masks) > 1 or parts[-1] is not masks[0] or not all(map(_is_truth, np.asarray(masks[0]).flat)):
        raise UntraceableError("it indexes an array by its argument")
    return (*parts[:-1], *[slice(None)] * masks[0].ndim), masks[0]


def _where(condition: object, a: object, b: object) -> Traceable:
    def select(*entries: object) -> Scalar:
        test, yes, no = entries
        chosen = where(_truth(test), expression_of(yes), expression_of(no))
        return _like(entries, chosen, _is_truth(yes) and _is_truth(no))

    return _elementwise(select, condition, a, b)


def _clip(
    a: Traceable,
    a_min: Traceable | None = None,
    a_max: Traceable | None = None,
    *,
    min: Traceable | None = None,
    max: Traceable | None = None,
) -> Traceable:
    for ufunc, bound in (np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max):
        a = a if bound is None else _through_ufunc(ufunc, "__call__", (a, bound), {})
    return a


def _select(condlist: Iterable[Traceable], choicelist: Iterable[Traceable], default: Traceable = 0) -> Traceable:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _piecewise(
    x: Traceable,
    condlist: Any,
    funclist: Iterable[Traceable | Callable[..., Traceable]],
    *arguments: object,
    **options: object,
) -> Traceable:
    """Where conditions overlap, the last one holds."""
    conditions = list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    values = [f(x, *arguments, **options) if callable(f) else f for f in funclist]
    default = values.pop() if len(values) > len(conditions) else 0.0
    return _select(conditions[::-1], values[::-1], default)


def _interp(
    x: Any,
    xp: ArrayLike,
    fp: ArrayLike,
    left: Traceable | None = None,
    right: Traceable | None = None,
    period: float | None = None,
) -> Traceable:
    table = Interpolation(np.array(xp, dtype=float), np.array(fp, dtype=float))
    if period is not None or not (np.diff(table.knots) > 0).all() or not np.isfinite(table.values).all():
        raise UntraceableError("it interpolates in a table that is periodic, not increasing or not finite")
    found = _elementwise(lambda a: _like([a], apply(table, expression_of(a))), x)
    found = found if left is None else _where(x < table.knots[0], left, found)
    return found if right is None else _where(x > table.knots[-1], right, found)


def _norm(
    x: Traceable, ord: Any = None, axis: int | tuple[int, ...] | None = None, keepdims: bool = False
) -> Traceable:
    sizes = np.abs(as_symbols(x))
    if isinstance(sizes, Symbol):
        return sizes
    if ord not in (None, "fro") and (isinstance(axis, tuple) or (axis is None and sizes.ndim > 1)):
        raise UntraceableError("it takes a norm of a matrix")
    if ord == np.inf:
        return sizes.max(axis=axis, keepdims=keepdims)
    if ord in (None, 2, "fro"):
        return np.sqrt(np.square(as_symbols(x)).sum(axis=axis, keepdims=keepdims))
    return (sizes**ord).sum(axis=axis, keepdims=keepdims) ** (1 / ord)


def _filled(
    a: Traceable, fill_value: Traceable, dtype: DTypeLike | None = None, shape: int | Sequence[int] | None = None
) -> Symbols:
    kind = np.dtype(dtype or float).kind
    if kind not in "fbO":
        raise UntraceableError("it makes an array of integers")
    is_truth = kind == "b" or (dtype is None and all(map(_is_truth, _plain(a).flat)))
    found = np.empty(np.shape(_plain(a)) if shape is None else shape, object)
    found[...] = bool(fill_value) if is_truth else _plain(fill_value)
    return found.view(Symbols)


def _of_one_variable(function: Operation) -> Callable[[Traceable], Traceable]:
    return lambda x: _elementwise(functools.partial(_operate, function), x)


_FUNCTIONS: dict[object, Callable[..., object]] = {
    np.where: _where,
    np.clip: _clip,
    np.select: _select,
    np.piecewise: _piecewise,
    np.interp: _interp,
    np.linalg.norm: _norm,
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * np.abs(b),
    np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
    np.sinc: _of_one_variable(np.sinc),
    np.real: lambda value: value,
    np.full_like: _filled,
    np.zeros_like: lambda a, **options: _filled(a, 0.0, **options),
    np.ones_like: lambda a, **options: _filled(a, 1.0, **options),
    np.empty_like: lambda a, **options: _filled(a, np.nan, **options),
}
