"""Makes plain functions into compiled loops. Numba is imported when the first one is called.

A loop's annotations are its one signature, so nothing is ever compiled twice. If the cache lacks one loop, all are
compiled, and that is the only wait in the life of an installation.
"""

from __future__ import annotations

import functools
import importlib
import inspect
import pkgutil
import sys
import threading
from collections.abc import Callable
from typing import Annotated, Any, Generic, NamedTuple, TypeVar, get_args

import numpy as np

from hilbertvi.spaces.compiled.threads import in_threads, pieces
from hilbertvi.spaces.validation import Array

R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., object])

# Entries of a sparse matrix, a little more than on 128 × 128 squares. NumPy solves less in a tenth of a second.
WORTH_COMPILING = 150_000
AHEAD = 16  # steps of a loop, by which it prefetches where a mesh is numbered at random
NOTICE = "hilbertvi is compiling its loops for large problems. That takes up to half a minute, and happens once."


class Kind(NamedTuple):
    """Of a contiguous array."""

    dtype: str
    ndim: int = 1
    is_written: bool = False


# Indices arrive unsigned, which spares a test for a negative one at each use.
Indices = Annotated[Array, Kind("uint32")]
IndexTable = Annotated[Array, Kind("uint32", 2)]
Reals = Annotated[Array, Kind("float64")]
RealTable = Annotated[Array, Kind("float64", 2)]
Flags = Annotated[Array, Kind("bool")]
OutIndices = Annotated[Array, Kind("uint32", is_written=True)]
OutIndexTable = Annotated[Array, Kind("uint32", 2, is_written=True)]
OutReals = Annotated[Array, Kind("float64", is_written=True)]
OutRealTable = Annotated[Array, Kind("float64", 2, is_written=True)]
OutFlags = Annotated[Array, Kind("bool", is_written=True)]

_LOOPS: list[Loop[Any]] = []
_UNREGISTERED: list[Callable[..., object]] = []
_INT32 = np.dtype(np.int32)
_LOCK = threading.RLock()


class Loop(Generic[R]):
    """A decorator. The loop runs without the GIL, and takes arrays of indices as 32-bit integers."""

    def __init__(self, function: Callable[..., R]) -> None:
        self.function = function
        self._machine_code: Callable[..., R] | None = None
        _LOOPS.append(self)

    def __call__(self, *arguments: object) -> R:
        return self._loaded()(*map(_unsigned, arguments))

    def over(self, count: int, *arguments: object) -> list[R]:
        """Runs it on pieces of range(count), in threads. Its first two arguments must be a start and a stop."""
        code, shared = self._loaded(), tuple(map(_unsigned, arguments))
        return in_threads(lambda piece: code(*piece, *shared), pieces(count))

    def _loaded(self) -> Callable[..., R]:
        if self._machine_code is None:
            with _LOCK:
                if self._load():
                    load_all()
        assert self._machine_code is not None
        return self._machine_code

    def _load(self) -> bool:
        """Returns whether it had to be compiled for the cache."""
        if self._machine_code is not None:
            return False
        import numba
        from numba.core import event
        from numba.extending import register_jitable

        _define_prefetch()
        while _UNREGISTERED:
            register_jitable(forceinline=True, error_model="numpy", _nrt=False)(_UNREGISTERED.pop())
        code = numba.njit(nogil=True, error_model="numpy")(self.function)
        try:
            code.enable_caching()
            is_kept = True
        except RuntimeError:  # neither the installation nor the user's cache can be written to
            is_kept = False
        with event.install_listener("numba:compile", _announcer()):
            code.compile(_signature(self.function))
        code.disable_compile()
        self._machine_code = code
        return is_kept and bool(code.stats.cache_misses)


def is_worth_compiling(entries: int) -> bool:
    """For a problem whose matrix has so many."""
    return entries >= WORTH_COMPILING


def inlined(function: F) -> F:
    """A decorator for a part of several loops. It must be in their file, since the cache watches only that."""
    _UNREGISTERED.append(function)
    return function


def prefetch(array: Array, index: int) -> None:
    """Asks for the entry at this place of the flat array to be cached. A place beyond its end does no harm."""


@functools.cache
def _define_prefetch() -> None:
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils
    from numba.extending import lower_builtin, type_callable

    type_callable(prefetch)(lambda context: lambda array, index: types.void)

    @lower_builtin(prefetch, types.Array, types.Integer)
    def lowered(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        index = context.cast(builder, arguments[1], signature.args[1], types.intp)
        address = builder.bitcast(builder.gep(data, [index]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        read, keep, is_data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, read, keep, is_data]
        )
        return context.get_dummy_value()


def _unsigned(argument: object) -> object:
    return argument.view(np.uint32) if type(argument) is np.ndarray and argument.dtype == _INT32 else argument


def _signature(function: Callable[..., object]) -> tuple[Any, ...]:
    from numba import from_dtype, types

    def numba_type(annotation: Any) -> object:
        if annotation in (int, float, bool):
            return from_dtype(np.dtype(annotation))
        kind = get_args(annotation)[-1]
        return types.Array(from_dtype(np.dtype(kind.dtype)), kind.ndim, "C", readonly=not kind.is_written)

    parameters = inspect.signature(function, eval_str=True).parameters
    return tuple(numba_type(parameter.annotation) for parameter in parameters.values())


def load_all() -> None:
    """From the cache, or else by compiling."""
    package = sys.modules[__package__]
    for module in pkgutil.iter_modules(package.__path__, f"{__package__}."):
        importlib.import_module(module.name)
    with _LOCK:
        for loop in _LOOPS:
            loop._load()


@functools.cache
def _announcer() -> Any:
    from numba.core.event import Listener

    class Announcer(Listener):
        has_spoken = False

        def on_start(self, event: object) -> None:
            if not self.has_spoken:
                self.has_spoken = True
                print(NOTICE, file=sys.stderr, flush=True)

        def on_end(self, event: object) -> None:
            pass

    return Announcer()
