import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from hilbertvi.catalogue import PROBLEMS

ROOT = Path(__file__).parents[1]
PACKAGES = {"hilbertvi": "hilbertvi", "spaces": "hilbertvi/spaces", "discretizations": "hilbertvi/discretizations"}


def test_the_wheel_holds_every_module(tmp_path):
    for folder in PACKAGES:
        shutil.copytree(ROOT / folder, tmp_path / folder, symlinks=True)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    modules = {
        f"{installed}/{path.relative_to(ROOT / folder).as_posix()}"
        for folder, installed in PACKAGES.items()
        for path in (ROOT / folder).rglob("*.py")
    }
    with zipfile.ZipFile(next((tmp_path / "dist").iterdir())) as wheel:
        assert modules == {name for name in wheel.namelist() if name.endswith(".py")}


def test_the_import_check_can_fail():
    violations = runpy.run_path(str(ROOT / ".ci/check_imports.py"))["violations"]
    source = "from hilbertvi.discretizations import l2\nfrom hilbertvi import L2\nx.coefficients"
    assert len(list(violations("hilbertvi/solvers", source))) == 3


def test_private_names_and_circles_are_refused_across_packages():
    check = runpy.run_path(str(ROOT / ".ci/check_imports.py"))
    owner = "import hilbertvi.b.user\nclass A:\n    def _hook(self): self._secret = 1\ndef _helper(): pass"
    user = "from hilbertvi.a.owner import A, _helper\nclass B(A):\n    def _hook(self): return self._secret"
    assert len(list(check["private_crossings"]({"hilbertvi.a.owner": owner, "hilbertvi.b.user": user}))) == 3
    assert list(check["private_crossings"]({"hilbertvi.a.owner": owner, "hilbertvi.a.user": user})) == []
    assert len(list(check["circles"]({"hilbertvi.a.owner": owner, "hilbertvi.b.user": user}))) == 1
    lazy = "def f():\n    import hilbertvi.b.user"
    assert list(check["circles"]({"hilbertvi.a.owner": lazy, "hilbertvi.b.user": user})) == []


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "page", [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name
)
def test_the_manual_runs_and_its_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    assert runpy.run_path(str(ROOT / "docs/refresh.py"))["with_outputs"](text, page.name) == text
    assert [link for link in re.findall(r"\]\(([\w./-]+)[)#]", text) if not (page.parent / link).exists()] == []


def test_each_problem_in_the_catalogue_has_its_statement():
    statements = runpy.run_path(str(ROOT / "docs/make_gallery.py"))["statements"]()
    assert sorted(statements) == sorted(PROBLEMS) and all("$$" in text for text in statements.values())
