"""Runs the examples of the named pages, or of all, and brings the output and the pictures that they show up to date.

A block of text that directly follows a block of Python is what that code prints. The tests check that it still is.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"```python\n(.*?)```\n(\n```text\n.*?```\n)?", re.S)


def with_outputs(text, name):
    names = {"__name__": "manual"}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[1], name, "exec"), names)
        return f"```python\n{example[1]}```\n" + (f"\n```text\n{printed.getvalue()}```\n" if example[2] else "")

    return EXAMPLE.sub(run, text)


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = with_outputs(page.read_text(encoding="utf-8"), page.name)
        page.write_text(text, encoding="utf-8")
        for picture in Path().glob("*.png"):
            if f"pictures/{picture.name})" in text:
                shutil.copy(picture, DOCS / "pictures")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        refresh(page)
