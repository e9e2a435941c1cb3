"""The comparison in Díaz Millán's paper, with the true distance to the solution beside the last step.

A small step is no evidence of convergence: the paper's oracle freezes at a wrong point.
"""

import time
import warnings

import matplotlib.pyplot as plt

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

warnings.simplefilter("ignore", hv.ConvergenceWarning)

METHODS = {
    "FSPA, paper's oracle": hv.FSPA(oracle="forward", memory=0),
    "relaxed baseline": hv.RelaxedExtragradient(),
    "relaxed, retuned": hv.RelaxedExtragradient(step=0.02, decay=1),
    "subgradient extragradient": hv.SubgradientExtragradient(),
    "FSPA": hv.FSPA(),
    "cutting planes": hv.CuttingPlanes(),
}
WITH_PROJECTION = {
    "extragradient": hv.Extragradient(),
    "Halpern": hv.Halpern(),
    "hybrid extragradient": hv.HybridExtragradient(),
    "Tikhonov": hv.Tikhonov(),
    "FSPA": hv.FSPA(),
    "Newton": hv.Newton(),
}


def planted(name, n):
    problem = PROBLEMS[name].build(n, cuts="one")
    return problem, problem.space.vector(PROBLEMS[name].solution(n)), PROBLEMS[name].start


def volterra(name, cells):
    mesh = hv.interval_mesh(cells)
    return PROBLEMS[name].build(mesh), hv.solve(PROBLEMS["volterra"].build(mesh), tol=1e-12).solution, None


def traced(problem, solution, start, method, iterations):
    """The last two iterates, and the relative error against the evaluations of F."""
    calls, last, curve = [], [], []

    def record(k, x):
        last[:] = [*last[-1:], x]
        curve.append((len(calls), (x - solution).norm() / solution.norm()))

    counted = hv.VariationalInequality(lambda x: calls.append(0) or problem.operator(x), problem.feasible_set)
    hv.solve(counted, method, start=start, max_iterations=iterations, callback=record)
    return last, curve


TESTS = {
    "quadratics, n = 15": (planted("max-of-quadratics", 15), METHODS, 40),
    "quadratics, n = 5000": (planted("max-of-quadratics", 5000), METHODS, 80),
    "Volterra, 10000 cells": (volterra("volterra-sublevel", 10_000), METHODS, 80),
    "mixed norms": (planted("mixed-norms", 1500), METHODS, 80),
    "Cournot-Nash": (planted("cournot-nash", 900), METHODS, 80),
    "point-to-set": (planted("point-to-set", 1200), METHODS, 500),
    "Volterra with its projection": (volterra("volterra", 1024), WITH_PROJECTION, 300),
}

figure, axes = plt.subplots(3, 3, figsize=(14, 11), layout="constrained")
print(f"{'':28}{'iterations':>11}{'last step':>11}{'c+':>11}{'seconds':>9}{'distance':>11}")
for ax, (title, (test, methods, iterations)) in zip(axes.flat, TESTS.items(), strict=False):
    print(title)
    for marker, (label, method) in zip("osD^vP", methods.items(), strict=True):
        began = time.perf_counter()
        (before, x), curve = traced(*test, method, iterations)
        C = test[0].feasible_set
        violation = f"{max(C.function(x), 0):.2e}" if isinstance(C, hv.Sublevel) else ""
        figures = f"{(x - before).norm():11.2e}{violation:>11}{time.perf_counter() - began:9.3f}"
        print(f"  {label:26}{len(curve) - 1:11}{figures}{(x - test[1]).norm():11.2e}")
        ax.loglog(*zip(*curve, strict=True), marker=marker, markevery=0.2, label=label)
    ax.set(title=title, xlabel="evaluations of F", ylabel="relative error")
    ax.legend(fontsize="small")
for ax in axes.flat[len(TESTS) :]:
    ax.remove()
figure.savefig("fspa_comparison.png", dpi=110)
