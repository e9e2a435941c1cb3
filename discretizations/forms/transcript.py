"""A record of what a user's `build` was given, before it was discretised.

Spaces, operators and sets keep only arrays, so that they pickle and stay small. An error bound needs the functions
behind those arrays. While a transcript is open they report to it, and otherwise nothing is kept.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from hilbertvi.discretizations.meshes.mesh import Mesh


class NoGuaranteeError(Exception):
    """An assumption of a bound fails, or cannot be checked. The message says which."""


class Transcript:
    """For one call of ``build(mesh)``.

    Attributes
    ----------
    degree
        If given, each `L2` or `Quadrature` space on the mesh is made discontinuous and of this degree instead.
        That gives the same problem in a far richer space.
    data
        Every function of points that was evaluated on the mesh.
    obstacles
        Reasons why a richer space may not bring the problem closer to the undiscretised one.
    operator_accuracy
        The worst relative error of an operator that was approximated, beyond that of quadrature.
    """

    def __init__(self, mesh: Mesh, degree: int | None = None) -> None:
        self.mesh, self.degree, self.operator_accuracy = mesh, degree, 0.0
        self.data: dict[int, Any] = {}
        self.obstacles: list[str] = []
        self._arguments: dict[int, tuple[Any, dict[str, Any]]] = {}

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        token = _OPEN.set(self)
        try:
            yield
        finally:
            _OPEN.reset(token)

    def note(self, made: Any, **arguments: Any) -> None:
        self._arguments[id(made)] = made, arguments  # the object is held, so that its id stays its own

    def arguments_of(self, made: Any) -> dict[str, Any]:
        if id(made) not in self._arguments:
            raise NoGuaranteeError(f"the {type(made).__name__} was not made by this call of build, from functions")
        return self._arguments[id(made)][1]


_OPEN: ContextVar[Transcript | None] = ContextVar("transcript", default=None)


def transcript_of(mesh: Mesh) -> Transcript | None:
    """The open one, if it is for this mesh."""
    transcript = _OPEN.get()
    return transcript if transcript is not None and transcript.mesh == mesh else None


def richer_degree(mesh: Mesh, degree: int) -> int | None:
    """What a transcript wants in the place of this degree. A space made from a rich one is left as it is."""
    transcript = transcript_of(mesh)
    return transcript.degree if transcript and transcript.degree and degree <= transcript.degree else None
