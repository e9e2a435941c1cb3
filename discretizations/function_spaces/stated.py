"""Vectors that remember which functions they stand for. They are made only while a transcript is open."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hilbertvi.discretizations.forms.functions import OnCells, Pointwise, is_number
from hilbertvi.discretizations.forms.transcript import NoGuaranteeError
from hilbertvi.discretizations.function_spaces.mesh_vector import MeshVector
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.space import Vector

FROM_COEFFICIENTS = "some data are given by their coefficients, so the function that they stand for is unknown"


class Source(NamedTuple):
    """weight·function, or the representer of v ↦ ∫ weight·function·v, over the mesh or a part of its boundary."""

    weight: float
    function: Any
    is_load: bool = False
    on: Any = None


class StatedVector(MeshVector):
    """The sum of its `sources`. Sums and multiples of such vectors are stated too."""

    __slots__ = ("sources",)

    def __init__(self, space: Any, coefficients: Any, sources: tuple[Source, ...] = ()) -> None:
        super().__init__(space, coefficients)
        self.sources = sources

    def _plain(self) -> MeshVector:
        return self.space.standing_for(self.known_dual, MeshVector(self.space, self.raw))

    def _like(self, x: Vector, sources: tuple[Source, ...]) -> StatedVector:
        return self.space.standing_for(x.known_dual, StatedVector(self.space, x.raw, sources))

    def __add__(self, other: Any) -> Any:
        total = self._plain().__add__(other)
        if isinstance(other, StatedVector):
            return self._like(total, self.sources + other.sources)
        return total

    def __sub__(self, other: Any) -> Any:
        return self + -other if isinstance(other, StatedVector) else self._plain().__sub__(other)

    def __mul__(self, factor: Any) -> Any:
        scaled = self._plain() * factor
        return self._like(scaled, tuple(s._replace(weight=factor * s.weight) for s in self.sources))

    __rmul__ = __mul__

    def __reduce__(self) -> tuple[Any, ...]:
        return MeshVector, (self.space, self.raw), (None, {"known_dual": self.known_dual})  # functions may not pickle


def sources_of(x: Vector) -> tuple[Source, ...]:
    if not isinstance(x, StatedVector) and x.raw.any():
        raise NoGuaranteeError(FROM_COEFFICIENTS)
    return getattr(x, "sources", ())


def undiscretised(f: Any, mesh: Mesh) -> Any:
    """The function, with each vector on this mesh replaced by what it stands for."""
    if isinstance(f, Vector) and getattr(f.space.mesh, "whole", f.space.mesh) == mesh:
        if any(source.is_load for source in sources_of(f)):
            raise NoGuaranteeError("the representer of a load is used as a function")
        return weighted_sum([(s.weight, undiscretised(s.function, mesh)) for s in sources_of(f)])
    if isinstance(f, Pointwise):
        return Pointwise(f.g, tuple(undiscretised(part, mesh) for part in f.functions))
    if isinstance(f, OnCells):
        return OnCells(undiscretised(f.function, mesh), f.inside)
    if isinstance(f, Mapping):
        return {name: undiscretised(part, mesh) for name, part in f.items()}
    if isinstance(f, list | tuple | np.ndarray) and not is_number(f):
        if np.ma.is_masked(f) or np.min(f) != np.max(f):
            raise NoGuaranteeError(FROM_COEFFICIENTS)
        return float(np.min(f))
    return f


def weighted_sum(terms: Sequence[tuple[float, Any]]) -> Any:
    if all(is_number(f) for _, f in terms):
        return float(sum(weight * f for weight, f in terms))
    return Pointwise(_Combination([weight for weight, _ in terms]), tuple(f for _, f in terms))


class _Combination:
    takes_arrays = True

    def __init__(self, weights: list[float]) -> None:
        self._weights = weights

    def __call__(self, *values: Any) -> Any:
        return sum(weight * value for weight, value in zip(self._weights, values, strict=True))
