"""Test problems with known answers, by name."""

from hilbertvi.catalogue import integral_operator, unit_ball, volterra
from hilbertvi.catalogue.entry import Entry

PROBLEMS: dict[str, Entry] = {entry.name: entry for entry in (volterra.ENTRY, integral_operator.ENTRY, unit_ball.ENTRY)}

# What `hilbertvi study` runs when it is given no name.
MAIN_PROBLEMS = ("volterra", "integral-operator", "unit-ball")

__all__ = ["PROBLEMS"]
