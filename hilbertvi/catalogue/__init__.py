"""Test problems with known answers, by name."""

from hilbertvi.catalogue import (
    control,
    integral_operator,
    maximization,
    nonmonotone,
    obstacles,
    planted,
    semi_infinite,
    split,
    unit_ball,
    volterra,
    which_solution,
)
from hilbertvi.catalogue.entry import Entry

_MODULES = (
    integral_operator,
    unit_ball,
    volterra,
    which_solution,
    planted,
    obstacles,
    control,
    semi_infinite,
    split,
    maximization,
    nonmonotone,
)
PROBLEMS: dict[str, Entry] = {entry.name: entry for module in _MODULES for entry in module.ENTRIES}

# What `hilbertvi study` runs when it is given no name.
MAIN_PROBLEMS = ("volterra", "integral-operator", "unit-ball")

__all__ = ["PROBLEMS"]
