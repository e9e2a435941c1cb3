"""Table 1 of Kono's thesis beside ours. Counts are major iterations / passes / indices.

The passes of each major iteration follow, and the picture shows θ after each, as in the thesis.

With the thesis's inner solver Example 4 takes about a minute, so that row needs --slow. With --quick only
Example 1 uses that solver.
"""

import sys

import matplotlib.pyplot as plt

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

PUBLISHED = {1: "15/22/9", 2: "17/26/11", 3: "17/26/11", 4: "17/36/21"}
RUNS = {
    "its settings": (hv.OuterApproximation(thesis=True), {"tol": 0, "atol": 1e-5}),
    "with Newton": (hv.OuterApproximation(thesis=True, inner="newton"), {"tol": 0, "atol": 1e-5}),
    "our default": (None, {}),
}

LAST_WITH_ITS_SOLVER = 4 if "--slow" in sys.argv else 1 if "--quick" in sys.argv else 3

figure, ax = plt.subplots(layout="constrained")
for i, published in PUBLISHED.items():
    entry = PROBLEMS[f"kono-{i}"]
    print(f"Example {i}\n  {'thesis':14}{published:>9}")
    for label, (method, stopping) in RUNS.items():
        if label == "its settings" and i > LAST_WITH_ITS_SOLVER:
            print(f"  {label:14}   run with --slow")
            continue
        result = hv.solve(entry.build(entry.cells[0]), method, start=entry.start, **stopping)
        counts = "{major}/{passes}/{points}".format(**result.details)
        figures = f"{result.details['qps']:7} QPs {result.seconds:6.2f} s   error {entry.distance(result.solution):.1e}"
        print(f"  {label:14}{counts:>9}{figures}")
        if label == ("with Newton" if i > LAST_WITH_ITS_SOLVER else "its settings"):
            print(f"  {'its passes':14}", *result.details["passes_by_major"])
            ax.semilogy(range(1, len(result.history)), result.history[1:], marker="osD^"[i - 1], label=f"Example {i}")
ax.set(xlabel="major iteration", ylabel="θ", xticks=range(0, 18, 2))
ax.legend()
figure.savefig("semi_infinite_theta.png", dpi=110)
result.plot("semi_infinite.png")
