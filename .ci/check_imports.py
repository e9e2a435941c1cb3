"""Checks that imports point one way, and that solvers never see arrays of coefficients."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

MAY_IMPORT = {
    "spaces": {"spaces"},
    "discretizations": {"spaces", "discretizations"},
    "hilbertvi/problems": {"spaces", "problems"},
    "hilbertvi/solvers": {"spaces", "problems", "solvers"},
}
COEFFICIENT_ACCESS = {"coefficients", "raw", "wrap_raw", "metric", "dual", "riesz"}


def violations(folder: str, source: str) -> Iterator[tuple[int, str]]:
    for node in ast.walk(ast.parse(source)):
        modules = []
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
            if node.level:
                yield node.lineno, "imports relatively"
        for module in modules:
            package, _, rest = module.partition(".")
            if package == "hilbertvi" and rest.partition(".")[0] not in MAY_IMPORT[folder]:
                yield node.lineno, f"imports {module}"
        if folder == "hilbertvi/solvers" and isinstance(node, ast.Attribute) and node.attr in COEFFICIENT_ACCESS:
            yield node.lineno, f"reads .{node.attr}"


if __name__ == "__main__":
    root = Path(__file__).resolve().parents[1]
    found = [
        f"{path.relative_to(root)}:{line}: {text}"
        for folder in MAY_IMPORT
        for path in sorted((root / folder).rglob("*.py"))
        for line, text in violations(folder, path.read_text(encoding="utf-8"))
    ]
    print("\n".join(found) or "import rules hold")
    sys.exit(bool(found))
