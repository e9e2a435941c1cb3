"""The command line."""

from __future__ import annotations

import os
import sys
import textwrap
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

from hilbertvi.catalogue import PROBLEMS, by_topic
from hilbertvi.cli.commands import run_comparison, run_studies
from hilbertvi.cli.options import make_parser
from hilbertvi.solvers.selection import METHODS


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if everything converged, 1 if not, and 2 for bad usage or input."""
    options = make_parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console may lack ∫ or ≤
            stream.reconfigure(errors="backslashreplace")
    os.environ.setdefault("MPLBACKEND", "agg")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            if options.command == "list":
                return _list()
            return (run_comparison if options.command == "compare" else run_studies)(options)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        print(f"hilbertvi: error: {_explain(error, getattr(options, 'name', None))}", file=sys.stderr)
        return 2


def _list() -> int:
    width = max(map(len, PROBLEMS)) + 2
    for topic, entries in by_topic().items():
        print(topic)
        for entry in entries:
            print(f"  {entry.name:{width}}{entry.summary}")
            settings = [f"{key}={value}" for key, value in entry.parameters.items()]
            if entry.method:
                settings.append(f"--method {entry.method}")
            if entry.tol != 1e-8:
                settings.append(f"--tol {entry.tol:g}")
            if settings:
                print(" " * (width + 4) + " ".join(settings))
        print()
    print(textwrap.fill(f"Methods: {', '.join(METHODS)}", 100, subsequent_indent="  ", break_on_hyphens=False))
    return 0


def _explain(error: Exception, name: str | None) -> str:
    """The error in one line. If it arose in a user's file, it says where."""
    if isinstance(error, MemoryError):
        return "out of memory; use fewer cells or a lower degree"
    text = str(error) if isinstance(error, ValueError | TypeError | OSError) else f"{type(error).__name__}: {error}"
    file = (name or "").rpartition(":")[0]
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if file and frame.filename == str(Path(file))]
    return f"{file}, line {lines[-1]}: {text}" if lines else text
