"""No false "converged", on 2000 seeded problems with awkward scales."""

import runpy
from pathlib import Path

from _measure import finish, target

verdict = runpy.run_path(str(Path(__file__).parents[1] / "tests/planted.py"))["verdict"]

if __name__ == "__main__":
    verdicts = {seed: verdict(seed) for seed in range(2000)}
    false = [seed for seed, (_, excess) in verdicts.items() if excess > 1.01]
    target(
        f"false ones among {sum(converged for converged, _ in verdicts.values())} converged runs {false}", len(false), 0
    )
    finish()
