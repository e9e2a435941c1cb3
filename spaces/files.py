"""Writing files so that a failure never leaves half of one."""

import contextlib
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


def require_writable(path: PathLike) -> Path:
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: permission denied. Choose another place.")
    return target


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path, with the same extension, that takes the place of `path` on success."""
    target = require_writable(path)
    if (descriptor := _descriptor_of(target)) is not None:
        with tempfile.TemporaryDirectory() as folder:
            yield (temporary := Path(folder, f"output{target.suffix}"))
            _append(temporary, descriptor)
        return
    if target.exists() and not target.is_file():  # a device or a pipe cannot be replaced
        yield target
        return
    target = target.resolve()
    temporary = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists() and not _took_over(temporary, target):
            shutil.copyfile(temporary, target)
        else:
            os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _descriptor_of(target: Path) -> int | None:
    """For a name of an open stream. Opening it anew, or replacing it, would wipe a log that it is appended to."""
    path = os.path.abspath(target)
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", path)
    return int(numbered[1]) if numbered else {"/dev/stdout": 1, "/dev/stderr": 2}.get(path)


def _append(source: Path, descriptor: int) -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    with source.open("rb") as data, open(descriptor, "wb", closefd=False) as stream:
        shutil.copyfileobj(data, stream)


def _took_over(temporary: Path, target: Path) -> bool:
    """Whether it could be given the owner and mode of the target. If not, only its content may be copied."""
    old, new = target.stat(), temporary.stat()
    if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
        try:
            os.chown(temporary, old.st_uid, old.st_gid)
        except OSError:
            return False
    shutil.copymode(target, temporary)
    return True


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")
