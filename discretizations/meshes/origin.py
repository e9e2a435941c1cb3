"""Where a mesh comes from, which is what multigrid and transfers between meshes need."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from hilbertvi.spaces.validation import Array

Parent = TypeVar("Parent")


@dataclass(frozen=True, eq=False)
class Refinement(Generic[Parent]):
    """How a mesh lies in the one it was refined from."""

    parent: Parent
    parent_cells: Array  # the cell of the parent that holds each cell
    parent_points: Array  # the two that each point lies midway between, which gives the prolongation of linears


class Axis(NamedTuple):
    """One direction of a uniform grid."""

    cells: int
    spacing: float
