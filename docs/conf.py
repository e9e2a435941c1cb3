"""Builds the manual. Mathematics becomes MathML, so the site needs no script and no network."""

import functools
import warnings
from pathlib import Path

import matplotlib
from docutils import nodes
from latex2mathml.converter import convert

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

project, release = "hilbertvi", hv.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_math_renderer, html_show_copyright = "furo", "mathml", False
highlight_language = "none"
default_role, autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "code", "none", "bysource", True


def _write_math(display, translator, node):
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def _draw_gallery(app):
    matplotlib.use("agg")
    (folder := Path(app.srcdir, "gallery")).mkdir(exist_ok=True)
    page = [
        "# Gallery",
        "The catalogue. `hilbertvi study NAME` runs each problem, and `hilbertvi list` gives the parameters.",
    ]
    for name, entry in PROBLEMS.items():
        if not (picture := folder / f"{name}.png").exists():
            size = entry.cells[min(1, len(entry.cells) - 1)]
            problem = entry.build(entry.mesh(size) if entry.mesh else size)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", hv.ConvergenceWarning)
                hv.solve(problem, entry.method, start=entry.start, tol=entry.tol).plot(picture)
        page += [f"## {name}", f"{entry.summary[0].upper()}{entry.summary[1:]}.", f"![A run of {name}]({name}.png)"]
    (folder / "index.md").write_text("\n\n".join(page) + "\n", encoding="utf-8")


def _skip_inner_names(app, what, name, member, skip, options):
    lines = Path(app.srcdir, "inner_names.txt").read_text(encoding="utf-8").splitlines()
    return True if any(name in line.partition("#")[0].split() for line in lines) else None


def setup(app):
    app.connect("autodoc-skip-member", _skip_inner_names)
    inline, block = ((functools.partial(_write_math, display), None) for display in ("inline", "block"))
    app.add_html_math_renderer("mathml", inline, block)
    app.connect("builder-inited", _draw_gallery)
