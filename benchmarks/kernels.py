"""Time, memory and Newton's counts for kernels that are not smooth at the diagonal."""

import numpy as np
from _measure import finish, isolated, least_seconds, spread, target

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

OPERATORS = {
    "min(t, s)": lambda H: hv.IntegralOperator(H, np.minimum),
    "exp(−|t − s|)": lambda H: hv.IntegralOperator(H, lambda t, s: np.exp(-np.abs(t - s))),
    "−log|t − s|": lambda H: hv.IntegralOperator(H, lambda t, s: -np.log(np.abs(t - s))),
    "Abel's kernel": lambda H: hv.Volterra(H, singularity=0.5),
}


def solved(name, cells, grading):
    H = hv.L2(hv.interval_mesh(cells, grading=grading))
    F = 0.1 * hv.Identity(H) + OPERATORS[name](H) - H.project(lambda t: 0.3 * np.sin(7 * t) + 0.1)
    result = hv.solve(hv.VariationalInequality(F, hv.Box(H, 0, 1)))
    assert result.converged
    return result.iterations


def seconds(name, cells, grading, repeats):
    solved(name, 64, grading)
    return least_seconds(solved, name, cells, grading, repeats=repeats)


if __name__ == "__main__":
    for name in OPERATORS:
        for grading in (1, 2):
            label = f"{name}, grading {grading}"
            small = isolated(seconds, name, 2**14, grading, 3)[0]
            large, _, peak = isolated(seconds, name, 2**18, grading, 1)
            target(f"{label}: GiB on 2^18 cells", peak, 2)
            target(f"{label}: time on 2^18 cells ({large:.1f} s) over that on 2^14", large / small, 30)
            counts = [solved(name, 4**level, grading) for level in range(4, 9)]
            target(f"{label}: spread of the counts {counts} from 256 to 65536 cells", spread(counts), 1.3)
    for name in ("fading-memory", "layered-contact"):
        counts = [hv.solve(PROBLEMS[name].build(hv.interval_mesh(4**level))).iterations for level in range(4, 9)]
        target(f"{name}: spread of the counts {counts}", spread(counts), 1.3)
    finish()
