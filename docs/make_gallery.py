"""Writes the gallery: the statement, the picture and the source of each problem in the catalogue."""

import inspect
import re
import shutil
import warnings
from pathlib import Path

import matplotlib

import hilbertvi as hv
from hilbertvi.catalogue import by_topic

DOCS = Path(__file__).resolve().parent
INTRODUCTION = """# Gallery

These are the problems of the catalogue. `hilbertvi study NAME` runs one, and `hilbertvi list` gives their parameters.
In Python, `hilbertvi.catalogue.PROBLEMS[name].build(mesh)` returns the problem.
The numbers in a statement are the defaults.
"""


def statements():
    parts = re.split(r"^## (.+)\n", (DOCS / "statements.md").read_text(encoding="utf-8"), flags=re.M)
    return {name: text.strip() for name, text in zip(parts[1::2], parts[2::2], strict=True)}


def draw(entry, path):
    size = entry.cells[min(1, len(entry.cells) - 1)]
    problem = entry.build(entry.mesh(size) if entry.mesh else size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hv.ConvergenceWarning)  # the picture's title gives the status
        hv.solve(problem, entry.method, start=entry.start, tol=entry.tol).plot(path)


def section(entry, statement, folder):
    build = getattr(entry.build, "func", entry.build)
    module = Path(shutil.copyfile(inspect.getfile(build), folder / f"{build.__module__.rpartition('.')[2]}.txt"))
    if not (picture := folder / f"{entry.name}.png").exists():
        draw(entry, picture)
    return [
        f"## {entry.name}",
        statement,
        f"![A run of {entry.name}]({picture.name})",
        f"```python\n{inspect.getsource(build)}```",
        f"The {{download}}`whole module <{module.name}>` has the data and any known solution.",
    ]


def write():
    matplotlib.use("agg")
    (folder := DOCS / "gallery").mkdir(exist_ok=True)
    known, pages = statements(), []
    for topic, entries in by_topic().items():
        pages.append(re.sub(r"\W+", "-", topic.lower()))
        blocks = [block for entry in entries for block in section(entry, known[entry.name], folder)]
        (folder / f"{pages[-1]}.md").write_text("\n\n".join([f"# {topic}", *blocks]) + "\n", encoding="utf-8")
    contents = "\n".join(["```{toctree}", ":maxdepth: 2", "", *pages, "```"])
    (folder / "index.md").write_text(f"{INTRODUCTION}\n{contents}\n", encoding="utf-8")
