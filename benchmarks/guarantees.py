"""Bounds against true errors, on every level of seeded problems with known solutions and for solves stopped early.

`python benchmarks/guarantees.py [problems]` takes 504 by default.
"""

import collections
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from _measure import finish, target

import hilbertvi  # noqa: F401  (first, or the folder of that name in tests/ would stand in for it)

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from manufactured import KINDS, checked_levels

REFERENCE_NOISE = 1e-10  # the rounding in a gradient on the tiny cells where the true error is integrated


def rows_of(seed):
    return checked_levels(seed, max_dofs=200)


if __name__ == "__main__":
    ratios, false, unbounded = collections.defaultdict(list), [], collections.Counter()
    with ProcessPoolExecutor() as pool:
        for seed, rows in enumerate(pool.map(rows_of, range(int(sys.argv[1]) if sys.argv[1:] else 504))):
            for value, guaranteed, error, assumptions in rows:
                if not guaranteed:
                    unbounded[assumptions[-1]] += 1
                elif value < error - REFERENCE_NOISE:
                    false.append(seed)
                    print(f"       seed {seed}: the bound {value:.4e} is below the error {error:.4e}", flush=True)
                elif error > REFERENCE_NOISE:
                    ratios[KINDS[seed % len(KINDS)].__name__].append(value / error)
    for kind, found in ratios.items():
        print(f"       {kind}: {len(found)} ratios to the error, least {min(found):.3f}, median {np.median(found):.2f}")
    for reason, count in unbounded.items():
        print(f"       {count} estimates: {reason}")
    target("guaranteed bounds below the true error", len(false), 0)
    finish()
