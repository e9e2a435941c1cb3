"""Test problems with known answers, by name. Each module here lists its own as `ENTRIES`."""

import importlib
import pkgutil

from hilbertvi.catalogue.entry import Entry

_MODULES = [importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
PROBLEMS: dict[str, Entry] = {entry.name: entry for module in _MODULES for entry in getattr(module, "ENTRIES", ())}

# What `hilbertvi study` runs when it is given no name.
MAIN_PROBLEMS = ("volterra", "integral-operator", "unit-ball")

__all__ = ["PROBLEMS"]
