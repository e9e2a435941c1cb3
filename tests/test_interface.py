"""Public names and signatures may grow, and may not shrink.

`python -m tests.test_interface [member ...]` records them anew. A member is public once it has been named there.
"""

import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import hilbertvi as hv
from hilbertvi import cli
from hilbertvi.catalogue import PROBLEMS
from hilbertvi.solvers.selection import METHODS

RECORD = Path(__file__).parent / "fixtures/interface.json"
MEMBERS = {name.split(".")[-1] for name in json.loads(RECORD.read_text()) if re.search(r"[A-Z]\w*\.", name)}
MODULES = {
    "hv": hv,
    "oracles": hv.oracles,
    "bundle": hv.bundle,
    **{name: importlib.import_module(f"hilbertvi.adapters.{name}") for name in ("scipy", "skfem")},
}


def parameters(thing):
    if not callable(thing):
        return []
    try:
        found = inspect.signature(thing.__init__ if "__new__" in vars(thing) else thing).parameters.values()
    except (ValueError, TypeError):
        return []
    default = lambda p: None if p.default is p.empty else getattr(p.default, "__name__", repr(p.default))
    return [[p.name, p.kind.name, default(p)] for p in found if not p.name.startswith("_") and p.name != "self"]


def interface():
    things = {
        f"{prefix}.{name}": getattr(module, name) for prefix, module in MODULES.items() for name in module.__all__
    }
    mesh = hv.interval_mesh(1)
    level = hv.refinement_study(PROBLEMS["volterra"].build, [mesh]).levels[0]
    things |= {"MeshVector": type(level.solution), "Level": type(level)}
    found = {}
    for name, thing in things.items():
        found[name] = parameters(thing)
        if inspect.isclass(thing) and not issubclass(thing, str | Exception):
            members = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} - set(dir(tuple))
            found |= {f"{name}.{m}": parameters(getattr(thing, m, None)) for m in members & MEMBERS}
    found |= {f"problem {name}": parameters(entry.build)[1:] for name, entry in PROBLEMS.items()}
    found |= {f"method {name}": [] for name in METHODS}
    for command, parser in cli.options.make_parser()._subparsers._group_actions[0].choices.items():
        found |= {f"{command} {flag}": [] for flag in parser._option_string_actions}
    return dict(sorted(found.items()))


def breaks(old, new):
    """What a caller who relied on `old` would miss."""
    now = {name: (i, kind, default) for i, (name, kind, default) in enumerate(new)}
    for i, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind == "POSITIONAL_OR_KEYWORD" and now[name][:2] != (i, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"{name} has another default"
    known = {name for name, _, _ in old}
    yield from (
        f"{n} is newly required" for n, kind, default in new if n not in known and default is None and "VAR" not in kind
    )


def test_nothing_recorded_is_removed_or_narrowed_and_nothing_new_is_unrecorded():
    recorded, current = json.loads(RECORD.read_text()), interface()
    assert recorded.keys() - current.keys() == set()
    assert [f"{name}: {fault}" for name, old in recorded.items() for fault in breaks(old, current[name])] == []
    assert current.keys() - recorded.keys() == set(), "run python -m tests.test_interface to record the new names"


def test_the_comparison_can_fail():
    old = parameters(lambda a, b=1, *, c=2: None)
    assert list(breaks(old, parameters(lambda a, b=1, c=2, d=3: None))) == []
    assert len(list(breaks(old, parameters(lambda b, a, *, d: None)))) == 4


if __name__ == "__main__":
    MEMBERS |= set(sys.argv[1:])
    RECORD.write_text("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items()) + "\n}\n")
