"""A series for ParaView: an index ``u.pvd``, and its frames ``u_000000.vtu`` and so on.

Only one file can be replaced in one step, so the index alone decides which run stands. It first moves to the new frames
in a folder of their own, and moves back once they are copied over the old ones. It always names the frames of one whole
run, and the next write clears what a killed one has left.
"""

from __future__ import annotations

import os
import re
import secrets
import shutil
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from hilbertvi.discretizations.files.vector_files import write
from hilbertvi.spaces.files import PathLike, replacing, require_writable, write_text
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array

OLD_INDEX = "replaced.xml"  # its copy in the folder, which tells whose the old frames are once the index has moved on


def write_series(path: PathLike, name: str, times: Array, vectors: Sequence[Vector]) -> None:
    if Path(path).suffix.lower() != ".pvd":
        raise ValueError(f"a series is written as a .pvd file, not as {path}. For one time, use x(t).write(...).")
    index = require_writable(path)
    frames = [require_writable(index.with_name(f"{index.stem}_{k:06d}.vtu")).name for k in range(len(times))]
    folder = index.with_name(f"{index.name}.new-{secrets.token_hex(4)}")
    staged = [f"{folder.name}/{frame}" for frame in frames]
    try:
        folder.mkdir()
        for frame, x in zip(frames, vectors, strict=True):
            write(folder / frame, **{name: x})
        if index.is_file():
            _copy(index, folder / OLD_INDEX)
        _write_index(index, times, staged)
        _remove_old_run(index, folder)
        for frame in frames:
            _copy(folder / frame, folder / "copy")
            os.replace(folder / "copy", index.with_name(frame))
        _write_index(index, times, frames)
    finally:
        if _listed(index) != staged:
            shutil.rmtree(folder, ignore_errors=True)


def _write_index(index: Path, times: Array, frames: list[str]) -> None:
    entries = [
        f'<DataSet timestep="{float(t)!r}" part="0" file={quoteattr(frame)}/>\n'
        for t, frame in zip(times, frames, strict=True)
    ]
    heading = '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
    write_text(index, heading + "".join(entries) + "</Collection>\n</VTKFile>\n")


def _listed(index: Path) -> list[str]:
    """The files that an index names. One that is missing or damaged names none."""
    try:
        return [entry.get("file", "") for entry in ElementTree.parse(index).iter("DataSet")]
    except (FileNotFoundError, ElementTree.ParseError):
        return []


def _remove_old_run(index: Path, folder: Path) -> None:
    """Removes the frames that an earlier index has listed under our own names, and the folders of killed writes."""
    own_folder = rf"{re.escape(index.name)}\.new-[0-9a-f]{{8}}"
    own_frame = re.compile(rf"({own_folder}/)?{re.escape(index.stem)}_\d{{6,}}\.vtu")
    for found in [path for path in index.parent.iterdir() if re.fullmatch(own_folder, path.name)]:
        for frame in filter(own_frame.fullmatch, _listed(found / OLD_INDEX)):
            index.with_name(PurePosixPath(frame).name).unlink(missing_ok=True)
        if found != folder:
            shutil.rmtree(found)


def _copy(source: Path, target: Path) -> None:
    with replacing(target) as temporary:
        shutil.copyfile(source, temporary)
