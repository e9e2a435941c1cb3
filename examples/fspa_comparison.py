"""Every row of the experiments of Díaz Millán (arXiv:2606.17640), with his figures and the true distance beside ours.

The output begins with what differs from the paper, and why. It takes over a minute, and --quick ends each run at
10 iterations.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

print("""As in the paper: the sizes, the iterations, one subgradient at a time, FSPA with the forward oracle, steps
(k + 1)^-0.75 and no memory, and the relaxed baseline with 0.15 (k + 1)^-0.25, or retuned with 0.02/(k + 1).
What differs:
- The paper publishes no data or seeds. Our problems have planted solutions, so the digits differ. For the
  Volterra problem it gives no constants either, and ours has piecewise constants on 10000 cells.
- The subgradient extragradient method runs for n = 15 only, as in the paper. That projects by SLSQP. Ours projects
  by cutting planes, to a thousandth of the step, and adapts its step. We have no published figures for this row.
- The distance to the solution is our addition, and so are the rows marked "ours", which take 30 iterations.
  A small step is no evidence of convergence: the forward oracle freezes wherever the constraint is active.
- The paper's seconds belong to its machine, and are left out. A dash is a figure that we do not have from it.
""")

METHODS = {
    "FSPA": hv.FSPA(oracle="forward", memory=0),
    "subgradient extragradient": hv.SubgradientExtragradient(),
    "relaxed": hv.RelaxedExtragradient(),
    "relaxed, retuned": hv.RelaxedExtragradient(step=0.02, decay=1),
    "ours: FSPA, cut pool": hv.FSPA(),
    "ours: cutting planes": hv.CuttingPlanes(),
}
OURS = {label: {30: ()} for label in METHODS if label.startswith("ours")}
LONGEST = 10 if "--quick" in sys.argv else np.inf


def planted(name, n, **variant):
    entry = PROBLEMS[name]
    problem = entry.build(n, cuts="one", **variant)
    return problem, problem.space.vector(entry.solution(n, **variant)), entry.start


def volterra(cells):
    entry = PROBLEMS["volterra-sublevel"]
    problem = entry.build(hv.interval_mesh(cells))
    return problem, hv.solve(problem.equivalent, tol=1e-10).solution, None


def traced(problem, solution, start, method, iterations):
    points = []

    def step(x):
        points[:] = [*points[-1:], x]
        return (x - points[0]).norm()

    violation = lambda x: max(problem.feasible_set.function(x), 0)
    track = {"step": step, "c+": violation, "distance": lambda x: (x - solution).norm()}
    return hv.solve(problem, method, start=start, iterations=iterations, track=track).trace


# For each method, the iterations at which the paper has a row, with the last step, c+ and distance that it prints.
TESTS = {
    "quadratics, n = 15": (
        planted("max-of-quadratics", 15),
        {"FSPA": {40: (5.71e-3, 0)}, "subgradient extragradient": {40: ()}, "relaxed": {40: (2.39e-6, 0)}, **OURS},
    ),
    "quadratics, n = 5000": (
        planted("max-of-quadratics", 5000),
        {
            "FSPA": {80: (6.32e-4, 0), 640: (4.32e-13, 0), 5120: (4.30e-13, 0)},
            "relaxed": {80: (0.252, 0.271), 640: (0.180, 0.191), 5120: (0.116, 0.125)},
            "relaxed, retuned": {80: (1.52e-3, 0), 640: (1.79e-4, 0), 5120: (2.10e-5, 0)},
            **OURS,
        },
    ),
    "Volterra": (volterra(10_000), {"FSPA": {80: (3.95e-2, 0)}, "relaxed": {80: (7.72e-2, 0)}, **OURS}),
    "mixed norms": (planted("mixed-norms", 1500), {"FSPA": {80: (4.46e-3, 0)}, "relaxed": {80: (4.01e-3, 0)}, **OURS}),
    "Cournot-Nash": (planted("cournot-nash", 900), {"FSPA": {80: (5.48e-5, 0)}, "relaxed": {80: (3.34, 3.79)}, **OURS}),
    "point-to-set": (
        planted("point-to-set", 1200, variant="published"),
        {"FSPA": {5000: (2.06e-2, 0, 0.229)}, "relaxed": {5000: (1.83e-4, 0, 5.02)}},
    ),
}
QUANTITIES = ("step", "c+", "distance")

margins = {"left": 0.06, "right": 0.98, "bottom": 0.04, "top": 0.94, "hspace": 0.45}
figure, axes = plt.subplots(len(TESTS), 3, figsize=(13, 2.6 * len(TESTS)), sharex="row", gridspec_kw=margins)
heads = "".join(f"{name:>10}" for name in QUANTITIES)
print(f"{'':38}{'here':^39}|{'in the paper':^30}\n{'':28}{'iterations':>10}{heads}{'seconds':>9}|{heads}")
lines = {}
for row, (title, (test, methods)) in zip(axes, TESTS.items(), strict=True):
    print(title)
    for label, published in methods.items():
        trace = traced(*test, METHODS[label], min(max(published), LONGEST))
        last = len(trace["step"]) - 1  # a method that has reached rounding may end early
        for k in sorted({min(k, last) for k in published}):
            here = "".join(f"{trace[name][k]:10.2e}" for name in QUANTITIES)
            printed = [f"{number:.2e}" for number in published.get(k, ())]
            theirs = "".join(f"{text:>10}" for text in [*printed, "-", "-", "-"][:3])
            print(f"  {label:26}{k:10}{here}{trace['seconds'][k]:9.3f}|{theirs}")
        for ax, name in zip(row, QUANTITIES, strict=True):
            values = np.where(trace[name][1:] > 0, trace[name][1:], np.nan)
            color = f"C{list(METHODS).index(label)}"
            (lines[label],) = ax.plot(np.log10(np.arange(1, last + 1)), np.log10(values), ".-", color=color, ms=2)
    for ax, name in zip(row, QUANTITIES, strict=True):
        ax.set_title(f"{title}: log₁₀ of {name}", y=1)
        ax.locator_params(nbins=4)
        if all(np.isnan(line.get_ydata()).all() for line in ax.lines):
            ax.text(0.5, 0.5, "zero at every iterate", ha="center", transform=ax.transAxes)
figure.supxlabel("log₁₀ of the iteration. A curve has a gap where its value is zero.")
figure.legend(lines.values(), lines.keys(), loc="upper center", ncols=len(lines))
figure.savefig("fspa_comparison.png", dpi=100)
