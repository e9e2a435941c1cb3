"""Outer approximation with no arguments: accuracy in ℝⁿ, and mesh independence in L²."""

from _measure import finish, least_seconds, target

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

THESIS = hv.OuterApproximation(thesis=True)


def in_l2(cells, grading=1):
    result = hv.solve(PROBLEMS["semi-infinite"].build(hv.interval_mesh(cells, grading=grading)))
    assert result.converged
    return result.details


if __name__ == "__main__":
    for entry in (PROBLEMS[f"kono-{i}"] for i in (1, 2, 3, 4)):
        result = hv.solve(entry.build(entry.cells[0]), start=entry.start)
        target(f"{entry.name}: error", entry.distance(result.solution), 1e-8)
        target(f"{entry.name}: QPs", result.details["qps"], 200)
        result = hv.solve(entry.build(entry.cells[0]), THESIS, start=entry.start, tol=0, atol=1e-5)
        counts = "{major}/{passes}/{points}".format(**result.details)
        target(f"{entry.name}: θ with the thesis's settings, after {counts}", result.residual, 1e-5)
    runs = [in_l2(n, grading) for grading in (1, 2) for n in (8, 64, 1024, 65536)]
    for name in ("major", "passes", "qps"):
        counts = [run[name] for run in runs]
        target(f"semi-infinite: range of {name} {counts}", max(counts) - min(counts), 2)
    small, large = (least_seconds(in_l2, n) for n in (4096, 65536))
    target(f"semi-infinite: time for 16 times the cells ({small:.2f} s, {large:.2f} s)", large / small, 16)
    finish()
