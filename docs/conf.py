"""Builds the manual. Mathematics becomes MathML, so the site needs no script and no network."""

import functools
import json
import runpy
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import hilbertvi as hv

project, release = "hilbertvi", hv.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_math_renderer, html_show_copyright = "furo", "mathml", False
html_static_path, html_css_files = ["static"], ["manual.css"]
exclude_patterns = ["statements.md"]
highlight_language = "none"
default_role, autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "code", "none", "bysource", True


def _write_math(display, translator, node):
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def _write_gallery(app):
    runpy.run_path(str(Path(app.srcdir, "make_gallery.py")))["write"]()


def _skip_inner_names(app, what, name, member, skip, options):
    """The reference shows the members that the record of the public interface has."""
    record = json.loads(Path(app.srcdir).parent.joinpath("tests/fixtures/interface.json").read_text(encoding="utf-8"))
    return None if any(entry.endswith(f".{name}") for entry in record) else True


def setup(app):
    app.connect("autodoc-skip-member", _skip_inner_names)
    inline, block = ((functools.partial(_write_math, display), None) for display in ("inline", "block"))
    app.add_html_math_renderer("mathml", inline, block)
    app.connect("builder-inited", _write_gallery)
