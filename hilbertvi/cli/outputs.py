"""Writes what a command has found. One output that fails does not cost the others."""

from __future__ import annotations

import argparse
import contextlib
import functools
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from hilbertvi.cli.options import OUTPUTS
from hilbertvi.pictures.figure import require_picture_path
from hilbertvi.spaces.files import PathLike, require_writable, write_text

Writer = Callable[[str], object]  # writes one output to a path


def paths_for(options: argparse.Namespace, name: str | None) -> dict[str, str]:
    """The path of each output, checked before any work starts.

    With several problems, each one's `name` goes before the extension.
    """
    paths = {kind: path for kind in OUTPUTS if (path := getattr(options, kind)) is not None}
    if len({path if path == "-" else Path(path).resolve() for path in paths.values()}) < len(paths):
        raise ValueError("two outputs have the same path; give each its own")
    if name is not None:
        if "-" in paths.values():
            raise ValueError("standard output takes one study; name the problem")
        paths = {kind: f"-{name}".join(os.path.splitext(path)) for kind, path in paths.items()}
    for kind, path in paths.items():
        if path != "-":
            (require_picture_path if kind in ("plot", "profile") else require_writable)(path)
    return paths


def keeping_stdout_clean(paths: dict[str, str]) -> contextlib.AbstractContextManager[object]:
    return contextlib.redirect_stdout(sys.stderr) if "-" in paths.values() else contextlib.nullcontext()


def report(summaries: list[Callable[[], str]], writers: dict[str, Writer], paths: dict[str, str]) -> None:
    stream, failures = sys.stderr if "-" in paths.values() else sys.stdout, []
    show = lambda summary: print(summary(), end="\n\n", file=stream, flush=True)
    outputs: list[Callable[[], object]] = [functools.partial(show, summary) for summary in summaries]
    outputs += [functools.partial(writers[kind], path) for kind, path in paths.items()]
    for output in outputs:
        try:
            output()
        except Exception as error:
            failures.append(error)
    for failure in failures[1:]:
        print(f"hilbertvi: error: {failure}", file=sys.stderr)
    if failures:
        raise failures[0]


def text_writer(make: Callable[[], str]) -> Writer:
    return lambda path: sys.stdout.write(make()) if path == "-" else write_text(path, make())


def picture_writer(plot: Callable[[PathLike], object]) -> Writer:
    def write(path: str) -> None:
        if path != "-":
            plot(path)
            return
        with tempfile.TemporaryDirectory() as folder:
            plot(picture := Path(folder, "picture.png"))
            with picture.open("rb") as stream:
                shutil.copyfileobj(stream, sys.stdout.buffer)

    return write
