"""The catalogue's answers, counts and times, beside those of the last release.

Answers and counts are compared with the record in `catalogue.json`. Times are compared with the release itself, which
is taken from git and run in turn with this checkout. `--record` writes the record, from the release. Name problems to
run only those.
"""

import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

from _measure import ROOT, finish, last_release, target

RECORD = Path(__file__).with_suffix(".json")
ROUNDS = 3
SECONDS_A_ROUND = 0.5  # a quick problem is repeated for this long
AGREEMENT = 1e-4  # the loosest tolerance in the catalogue is 1e-5


def measured(name):
    """Building and solving on the finest of the problem's usual meshes."""
    import hilbertvi as hv
    from hilbertvi.catalogue import PROBLEMS

    entry, times = PROBLEMS[name], []
    while sum(times) < SECONDS_A_ROUND:
        began = time.perf_counter()
        problem = entry.build(entry.mesh(entry.cells[-1]) if entry.mesh else entry.cells[-1])
        result = hv.solve(problem, entry.method, start=entry.start, tol=entry.tol, progress=False)
        times.append(time.perf_counter() - began)
    answer = {"status": str(result.status), "norm": result.solution.norm(), "objective": result.objective}
    counts = {count: getattr(result, count) for count in ("iterations", "inner_iterations", "evaluations")}
    return {**answer, **counts, "seconds": min(times)}


class Worker:
    """A process that measures with the library in one folder."""

    def __init__(self, folder):
        command = [sys.executable, __file__, "--serve", str(folder)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def __call__(self, name):
        print(name, file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def close(self):
        self._process.communicate()


def serve(folder):
    sys.path.insert(0, folder)
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(measured(line.strip())), flush=True)


def quickest(rows):
    return min(rows, key=lambda row: row["seconds"])


def record(release):
    from hilbertvi.catalogue import PROBLEMS

    rows = {name: quickest([release(name) for _ in range(ROUNDS)]) for name in PROBLEMS}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in rows.items())
    RECORD.write_text("{\n" + lines + "\n}\n")


def compare(release, names):
    recorded, checkout = json.loads(RECORD.read_text()), Worker(ROOT)
    for name in names or recorded:
        rounds = [(release(name), checkout(name)) for _ in range(ROUNDS)]
        old, new = map(quickest, zip(*rounds, strict=True))
        known = recorded[name]
        change = abs(new["norm"] - known["norm"]) / max(known["norm"], AGREEMENT)
        if new["status"] != known["status"] or change > AGREEMENT:
            target(f"{name}: {new['status']}, change of the solution's norm", change, 0)
        counts = f"{new['iterations']} iterations for {known['iterations']}"
        target(f"{name}, {counts}: {new['seconds']:.3g} s over the release's", new["seconds"] / old["seconds"], 1.1)
    checkout.close()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        serve(sys.argv[2])
        sys.exit()
    with last_release() as folder:
        worker = Worker(folder)
        if sys.argv[1:] == ["--record"]:
            record(worker)
        else:
            compare(worker, sys.argv[1:])
        worker.close()
    finish()
