"""Half-spaces that contain a set."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from hilbertvi.spaces.space import Vector

Shares = Mapping[Hashable, Any]


class Cut(NamedTuple):
    """⟨normal, x⟩ ≤ offset.

    `shares` are numbers or vectors, by label, that add up as cuts do. They trace a combination of
    cuts back to the constraints that it came from, which gives the multipliers.
    """

    normal: Vector
    offset: float
    shares: Shares = MappingProxyType({})

    @staticmethod
    def linearizing(x: Vector, value: float, slope: Vector, shares: Shares) -> Cut:
        """value + ⟨slope, · − x⟩ ≤ 0."""
        return Cut(slope, slope.inner(x) - value, shares)

    def depth(self, x: Vector) -> float:
        """The signed distance of x beyond the cut."""
        return (self.normal.inner(x) - self.offset) / (self.normal.norm() or 1.0)

    def under(self, owner: Hashable) -> Cut:
        """With its labels marked as belonging to one member of a larger set."""
        return self._replace(shares={(owner, label): share for label, share in self.shares.items()})


def shares_under(owner: Hashable, shares: Shares) -> Shares:
    return {key[1]: share for key, share in shares.items() if isinstance(key, tuple) and key[0] == owner}


def add_shares(terms: Iterable[tuple[float, Shares]]) -> Shares:
    total: dict[Hashable, Any] = {}
    for weight, shares in terms:
        for label, share in shares.items():
            total[label] = total[label] + weight * share if label in total else weight * share
    return total
