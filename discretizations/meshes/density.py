"""The weight in a mesh's measure."""

from __future__ import annotations

from dataclasses import dataclass, field

from hilbertvi.discretizations.expressions.expression import Expression


@dataclass(frozen=True)
class Density:
    """Densities are compared by their `key`, a hash of the formula that is the same in every process."""

    expression: Expression = field(compare=False)
    key: bytes
