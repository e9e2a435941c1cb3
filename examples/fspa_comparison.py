"""The experiments of Díaz Millán (arXiv:2606.17640) at his settings, with the true distance beside the last step.

He publishes no data, so the problems are ours, and the digits differ. A small step is no evidence of convergence:
his oracle freezes at a wrong point wherever the constraint is active. It takes a minute; --quick ends each
run at 80 iterations.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

PUBLISHED = {
    "FSPA, paper's oracle": hv.FSPA(oracle="forward", memory=0),
    "relaxed baseline": hv.RelaxedExtragradient(),
    "relaxed, retuned": hv.RelaxedExtragradient(step=0.02, decay=1),
}
OURS, OUR_ITERATIONS = {"FSPA, our oracle": hv.FSPA(), "cutting planes": hv.CuttingPlanes()}, 30


def planted(name, n, **variant):
    entry = PROBLEMS[name]
    problem = entry.build(n, cuts="one", **variant)
    return problem, problem.space.vector(entry.solution(n, **variant)), entry.start


def volterra(cells):
    problem = PROBLEMS["volterra-sublevel"].build(hv.interval_mesh(cells))
    return problem, hv.solve(problem.equivalent, tol=1e-12).solution, None


def traced(problem, solution, start, method, iterations):
    points = []

    def step(x):
        points[:] = [*points[-1:], x]
        return (x - points[0]).norm()

    violation = lambda x: max(problem.feasible_set.function(x), 0)
    track = {"step": step, "violation": violation, "distance": lambda x: (x - solution).norm()}
    return hv.solve(problem, method, start=start, iterations=iterations, track=track).trace


# Each with the iterations at which the paper has a row.
TESTS = {
    "quadratics, n = 15": (planted("max-of-quadratics", 15), [40]),
    "quadratics, n = 5000": (planted("max-of-quadratics", 5000), [80, 640, 5120]),
    "Volterra, 10000 cells": (volterra(10_000), [80]),
    "mixed norms": (planted("mixed-norms", 1500), [80]),
    "Cournot-Nash": (planted("cournot-nash", 900), [80]),
    "point-to-set": (planted("point-to-set", 1200, variant="published"), [5000]),
}

figure, axes = plt.subplots(len(TESTS), 3, figsize=(13, 3 * len(TESTS)), layout="constrained")
print(f"{'':24}{'iterations':>11}{'last step':>11}{'c+':>11}{'seconds':>9}{'distance':>11}")
for row, (title, (test, counts)) in zip(axes, TESTS.items(), strict=True):
    print(title)
    for label, method in (PUBLISHED | ({} if title == "point-to-set" else OURS)).items():
        rows = counts if label in PUBLISHED else [OUR_ITERATIONS]
        rows = sorted({min(k, 80) for k in rows}) if "--quick" in sys.argv else rows
        trace = traced(*test, method, rows[-1])
        for k in rows:
            step, violation, seconds, distance = (trace[q][k] for q in ("step", "violation", "seconds", "distance"))
            print(f"  {label:22}{k:11}{step:11.2e}{violation:11.2e}{seconds:9.3f}{distance:11.2e}")
        for ax, quantity in zip(row, ("violation", "step", "distance"), strict=True):
            ax.loglog(np.arange(1, rows[-1] + 1), np.maximum(trace[quantity][1:], 1e-16), label=label)
            ax.set(title=f"{title}: {quantity}", xlabel="iteration")
            ax.minorticks_off()
    row[-1].legend(fontsize="small")
figure.savefig("fspa_comparison.png", dpi=100)
