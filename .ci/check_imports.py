"""Checks the rules of the layout.

Imports point one way, and those at the top of files form no circle. Underscore names stay in their package.
Solvers never see arrays of coefficients.
"""

import ast
import graphlib
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

MAY_IMPORT = {
    "spaces": {"spaces"},
    "discretizations": {"spaces", "discretizations"},
    "hilbertvi/problems": {"spaces", "problems"},
    "hilbertvi/solvers": {"spaces", "problems", "solvers"},
}
COEFFICIENT_ACCESS = {"coefficients", "raw", "wrap_raw", "metric", "dual", "riesz"}
# They have an underscore for other reasons than privacy.
NAMED_TUPLE_API = {"_replace", "_asdict", "_fields", "_make"}


def violations(folder: str, source: str) -> Iterator[tuple[int, str]]:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level:
            yield node.lineno, "imports relatively"
        for module in _imported(node):
            package, _, rest = module.partition(".")
            if package == "hilbertvi" and rest.partition(".")[0] not in MAY_IMPORT[folder]:
                yield node.lineno, f"imports {module}"
        if folder == "hilbertvi/solvers" and isinstance(node, ast.Attribute) and node.attr in COEFFICIENT_ACCESS:
            yield node.lineno, f"reads .{node.attr}"


def private_crossings(sources: Mapping[str, str]) -> Iterator[str]:
    """Underscore names that are imported, read or overridden outside the package that defines them."""
    trees = {module: ast.parse(source) for module, source in sources.items()}
    owners = defaultdict(set)
    for module, tree in trees.items():
        for name in _defined_members(tree):
            owners[name].add(_package(module))
    classes = {
        node.name: (_package(module), node)
        for module, tree in trees.items()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    }
    for module, tree in trees.items():
        here = _package(module)
        for node in ast.walk(tree):
            for target in _imported(node):
                if target.startswith("hilbertvi.") and _is_private(target.split(".")[-1]) and _package(target) != here:
                    yield f"{module}:{node.lineno}: imports {target}"
            if isinstance(node, ast.Attribute) and _is_private(node.attr) and here not in owners.get(node.attr, {here}):
                yield f"{module}:{node.lineno}: reads .{node.attr}, which belongs to {min(owners[node.attr])}"
            if isinstance(node, ast.ClassDef):
                for name in sorted(_methods(node) & _foreign_methods(node, here, classes)):
                    yield f"{module}:{node.lineno}: overrides {name} of another package"


def circles(sources: Mapping[str, str]) -> Iterator[str]:
    """Imports under TYPE_CHECKING count, since a reader meets the circle too. Those inside functions do not."""
    graph = {}
    for module, source in sources.items():
        targets = {target for node in _top_level(ast.parse(source).body) for target in _imported(node)}
        graph[module] = {t if t in sources else t.rpartition(".")[0] for t in targets} & sources.keys()
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield "these import each other: " + ", ".join(error.args[1])


def _imported(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    return [f"{node.module}.{alias.name}" for alias in node.names] if isinstance(node, ast.ImportFrom) else []


def _top_level(body: list[ast.stmt]) -> Iterator[ast.stmt]:
    for node in body:
        yield node
        if isinstance(node, ast.If | ast.Try | ast.With):
            yield from _top_level(node.body + getattr(node, "orelse", []))


def _package(module: str) -> str:
    """The first name after `hilbertvi`, so a file at the top is a package by itself."""
    return ".".join(module.split(".")[:2])


def _is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("_") and name not in NAMED_TUPLE_API


def _defined_members(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr
        if isinstance(node, ast.ClassDef):
            yield from _methods(node)
            fields = [member for member in node.body if isinstance(member, ast.Assign | ast.AnnAssign)]
            yield from (name.id for field in fields for name in ast.walk(field) if isinstance(name, ast.Name))


def _methods(node: ast.ClassDef) -> set[str]:
    return {member.name for member in node.body if isinstance(member, ast.FunctionDef) and _is_private(member.name)}


def _foreign_methods(node: ast.ClassDef, here: str, classes: Mapping[str, tuple[str, ast.ClassDef]]) -> set[str]:
    found = set()
    for package, base in (classes[name] for name in map(ast.unparse, node.bases) if name in classes):
        if base is not node:
            found |= _foreign_methods(base, here, classes) | (_methods(base) if package != here else set())
    return found


def library_sources(root: Path) -> dict[str, str]:
    sources = {}
    for folder in ("spaces", "discretizations", "hilbertvi"):
        for path in sorted((root / folder).rglob("*.py")):
            parts = path.relative_to(root).with_suffix("").parts
            name = ".".join(parts if folder == "hilbertvi" else ("hilbertvi", *parts))
            sources[name.removesuffix(".__init__")] = path.read_text(encoding="utf-8")
    return sources


if __name__ == "__main__":
    root = Path(__file__).resolve().parents[1]
    found = [
        f"{path.relative_to(root)}:{line}: {text}"
        for folder in MAY_IMPORT
        for path in sorted((root / folder).rglob("*.py"))
        for line, text in violations(folder, path.read_text(encoding="utf-8"))
    ]
    sources = library_sources(root)
    found += [*private_crossings(sources), *circles(sources)]
    print("\n".join(found) or "import rules hold")
    sys.exit(bool(found))
