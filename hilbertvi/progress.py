"""Progress bars, on a terminal or in a notebook."""

import sys
import time
from typing import Any

DELAY = 1.0  # seconds before a bar appears unasked


class Progress:
    """`wanted` is True, False, or None for a bar only if the run is long and someone is watching."""

    def __init__(self, wanted: bool | None, label: str, total: int | None = None, unit: str = "it") -> None:
        if wanted is not None and not isinstance(wanted, bool):
            raise TypeError("progress must be True, False or None. To follow the iterates, use callback=.")
        self._options = {"desc": label, "total": total, "unit": unit, "leave": False}
        self._bar: Any = None
        self._due = time.monotonic() + (0 if wanted else DELAY if wanted is None and _watched() else float("inf"))

    def show(self, done: int, template: str = "", *values: Any) -> None:
        if (now := time.monotonic()) < self._due:
            return
        if self._bar is None:
            self._bar = _bar_type()(initial=done, **self._options)
        self._bar.n, self._due = done, now + (0 if self._options["total"] else 0.1)
        self._bar.set_postfix_str(template.format(*values))

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _bar_type() -> Any:
    import importlib.util

    import tqdm

    # The notebook's own bar needs ipywidgets, and warns without it.
    if "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets"):
        import tqdm.notebook

        return tqdm.notebook.tqdm
    return tqdm.tqdm
