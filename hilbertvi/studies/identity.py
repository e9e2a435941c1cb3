"""A hash of everything that decides a run: code, the values that it refers to, and data."""

from __future__ import annotations

import functools
import hashlib
import pickle
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from hilbertvi.discretizations.expressions.expression import Expression, in_order
from hilbertvi.discretizations.expressions.program import Program
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.introspection import names_in_code
from hilbertvi.spaces.space import Vector

LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
# The types that are known by their repr.
PLAIN = (type(None), type(Ellipsis), bool, int, float, complex, str, bytes, range, slice, np.generic, Path)
# What Python keeps in a class that does not bear on what the class does.
SKIPPED_MEMBERS = {
    "__dict__",
    "__weakref__",
    "__doc__",
    "__dataclass_fields__",
    "__dataclass_params__",
    "__slotnames__",
    "_abc_impl",
    "__firstlineno__",
    "__annotations__",
}


def identity(*things: object) -> str | None:
    """A hash that is the same in every process for the same things, or None if one of them cannot be identified."""
    try:
        return _Walk().digest(things).hex()[:32]
    except Exception:  # whatever a user's object raises when it is looked into
        return None


def _is_library(module_name: str | None) -> bool:
    """Whether a module is installed, so that its code can be known by its name."""
    if (module_name or "").partition(".")[0] in ("hilbertvi", *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(module_name or ""), "__file__", None) or ""
    return module_name != "__main__" and (file.startswith(LIBRARY_FOLDERS) or "site-packages" in file)


class _Walk:
    def __init__(self) -> None:
        self._open: list[int] = []  # what is being walked through, since a function may refer to itself
        self._done: dict[int, tuple[object, bytes]] = {}  # each is kept alive, so that its id is not used again

    def digest(self, thing: object, names: tuple[str, ...] = ()) -> bytes:
        """The hash of a thing and of all that it refers to.

        `names` are the attributes that the code at hand mentions, which is all that it can read of a module.
        """
        if isinstance(thing, PLAIN):
            data = thing if isinstance(thing, bytes) else repr(thing).encode(errors="backslashreplace")
            return _hashed(type(thing), [data])
        if id(thing) in self._open:
            return _hashed(list, [bytes(self._open.index(id(thing)))])
        if isinstance(thing, Expression):
            self._note_nodes(thing)
        if id(thing) not in self._done or isinstance(thing, types.ModuleType):
            self._open.append(id(thing))
            inner = names if isinstance(thing, types.ModuleType) else _mentioned(thing)
            parts = [self.digest(part, inner) for part in self._parts(thing, names)]
            self._done[self._open.pop()] = thing, _hashed(type(thing), parts)
        return self._done[id(thing)][1]

    def _note_nodes(self, root: Expression) -> None:
        """Hashes the nodes of an expression, sorting the operands of sums and products, whose order varies."""
        for node in in_order([root], lambda node: id(node) not in self._done):
            if id(node) not in self._done:
                operands = [self._done[id(operand)][1] for operand in node.operands]
                operands = sorted(operands) if node.operation in (np.add, np.multiply) else operands
                self._done[id(node)] = node, _hashed(Expression, [self.digest(node.operation), *operands])

    def _parts(self, thing: object, names: tuple[str, ...]) -> Sequence[object]:
        if isinstance(thing, np.ndarray):
            data = thing.tolist() if thing.dtype.hasobject or np.ma.isMA(thing) else thing.tobytes()
            return [str(thing.dtype), thing.shape, data]
        if isinstance(thing, list | tuple):
            return list(thing)
        if isinstance(thing, set | frozenset):
            return sorted(thing, key=repr)
        if isinstance(thing, Mapping):
            return list(thing.items())
        if isinstance(thing, Program):
            return list(thing.outputs)
        if isinstance(thing, Mesh):
            return [thing.equality_key, thing.regions]
        if isinstance(thing, MeshSpace):
            return [repr(thing), thing.mesh, thing.nodes, getattr(thing, "product_weights", None)]
        if isinstance(thing, Vector):
            return [thing.space, thing.raw]
        if isinstance(thing, functools.partial):
            return [thing.func, thing.args, sorted(thing.keywords.items())]
        if isinstance(thing, types.ModuleType):
            used = {} if _is_library(thing.__name__) else vars(thing)
            return [thing.__name__, *(part for name in names if name in used for part in (name, used[name]))]
        return self._parts_of_code(thing) or self._parts_of_object(thing)

    def _parts_of_code(self, thing: object) -> Sequence[object]:
        if isinstance(thing, types.CodeType):
            return [thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames]
        if isinstance(thing, types.FunctionType):
            bound = [thing.__defaults__, thing.__kwdefaults__, vars(thing), *map(_content, thing.__closure__ or ())]
            if _is_library(thing.__globals__.get("__name__")):
                return [thing.__module__, thing.__qualname__, thing.__code__.co_code, *bound]
            read = [name for name in names_in_code(thing.__code__) if name in thing.__globals__]
            imported = [
                sys.modules[name]
                for name in names_in_code(thing.__code__)
                if name in sys.modules and not _is_library(name)
            ]
            return [thing.__code__, *bound, *read, *(thing.__globals__[name] for name in read), *imported]
        if isinstance(thing, types.MethodType):
            return [thing.__func__, thing.__self__]
        if isinstance(thing, staticmethod | classmethod):
            return [thing.__func__]
        if isinstance(thing, property | functools.cached_property):
            return [thing.fget if isinstance(thing, property) else thing.func]
        if isinstance(thing, type):
            if _is_library(thing.__module__):
                return [thing.__module__, thing.__qualname__]
            return [thing.__bases__, {name: v for name, v in vars(thing).items() if name not in SKIPPED_MEMBERS}]
        return []

    def _parts_of_object(self, thing: object) -> Sequence[object]:
        """What pickle would store of an object. That raises for what has no state to show, such as an open file."""
        if hasattr(thing, "__wrapped__"):  # as from functools.cache
            return [thing.__wrapped__]
        reduced = [thing.__name__] if isinstance(thing, np.ufunc) else thing.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        parts = [reduced] if isinstance(reduced, str) else reduced
        return [type(thing), *(list(part) if isinstance(part, Iterator) else part for part in parts)]


def _hashed(kind: type, parts: list[bytes]) -> bytes:
    return hashlib.sha256(b"".join([kind.__qualname__.encode(), b":", *parts])).digest()


def _mentioned(thing: object) -> tuple[str, ...]:
    return tuple(names_in_code(thing.__code__)) if isinstance(thing, types.FunctionType) else ()


def _content(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None
