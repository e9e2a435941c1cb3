"""The error of converged runs, on seeded problems with known solutions, each posed in seven ways.

It also runs unstable dynamics, starts at a maximum, guarded functions and factors of very different sizes.

`python benchmarks/honesty.py [problems]` takes 2000 by default.
"""

import collections
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from _measure import finish, target

import hilbertvi  # noqa: F401  (first, or the folder of that name in tests/ would stand in for it)

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import false_solutions
from planted import KINDS, POSINGS, Outcome, outcome

WORST_ERROR = 1e-5
TRAPS = 1400


def guarded(seed, posing, by_default):
    """An exception counts as a failure to converge."""
    try:
        return outcome(seed, POSINGS[posing], by_default)
    except Exception as error:
        return Outcome(False, float("inf"), 0, type(error).__name__, "", by_default)


def runs_of(seed):
    """The default method in every posing, and another method in one of them."""
    found = {(seed, posing, True): guarded(seed, posing, True) for posing in POSINGS}
    posing = list(POSINGS)[seed % len(POSINGS)]
    if (other := guarded(seed, posing, False)) is not None:
        found[seed, posing, False] = other
    return found


def moved_counts(runs):
    """Where a change of units moves the count of a Newton method by more than 2 and more than 20%."""
    for (seed, posing, by_default), run in runs.items():
        plain = runs[seed, "plain", True]
        comparable = by_default and run.well_posed and run.converged and plain.converged and run.method == "Newton"
        if comparable and abs(run.iterations - plain.iterations) > max(2, 0.2 * plain.iterations):
            yield seed, posing, by_default


def listed(label, keys):
    for kind, count in collections.Counter(KINDS[key[0] % len(KINDS)].__name__ for key in keys).items():
        examples = [
            f"{key[0]}:{key[1]}" + ("" if key[2] else ":other")
            for key in keys
            if KINDS[key[0] % len(KINDS)].__name__ == kind
        ][:8]
        print(f"       {label}: {count} of the kind {kind}, such as {examples}")


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        parts = pool.map(runs_of, range(int(sys.argv[1]) if sys.argv[1:] else 2000), chunksize=5)
        runs = {key: run for part in parts for key, run in part.items()}
        traps = list(pool.map(false_solutions.outcome, range(TRAPS), chunksize=5))
    converged = {key: run for key, run in runs.items() if run.converged}
    print(f"{len(runs)} runs, of which {len(converged)} converged:", end=" ")
    print(dict(collections.Counter(run.certificate for run in converged.values())))
    errors = [run.error for run in converged.values()]
    print(
        f"{sum(error <= 1e-8 for error in errors) / len(errors):.1%} of those are within tol; "
        f"the worst error is {max(errors):.1e}"
    )

    false = [key for key, run in converged.items() if not run.error <= WORST_ERROR]
    target(f"converged with a relative error above {WORST_ERROR:g}", len(false), 0)
    listed("false", false)
    well_posed = [key for key, run in runs.items() if run.well_posed]
    failed = [key for key in well_posed if key not in converged]
    target(f"per cent of the {len(well_posed)} well-posed runs that failed", 100 * len(failed) / len(well_posed), 2)
    listed("failed", failed)
    moved = list(moved_counts(runs))
    target("Newton's counts that units moved by more than 2 and 20%", len(moved), 0)
    listed("moved", moved)

    for i, kind in enumerate(false_solutions.KINDS):
        own = traps[i :: len(false_solutions.KINDS)]
        print(f"       {kind.__name__}: {sum(run.converged for run in own)} of {len(own)} converged")
    fooled = [seed for seed, run in enumerate(traps) if run.converged and not run.error <= WORST_ERROR]
    target(f"of {len(traps)} problems that offer a false solution, those that took it {fooled[:8]}", len(fooled), 0)
    failed = [seed for seed, run in enumerate(traps) if run.well_posed and not run.converged]
    target(f"of those, the well-posed ones that failed {failed[:8]}", len(failed), 0)
    finish()
