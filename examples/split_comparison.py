"""The figures of Dong et al. (J. Inequal. Appl. 2019:77), with their variants and settings, and the true errors.

The paper has plots and no tables. The upper row of the figure holds its comparisons, and the lower row ours. The
output begins with what differs from the paper, and why.
"""

import itertools

import matplotlib.pyplot as plt
import numpy as np

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

print("""As in the paper: a = 1/2, beta = 4/(k + 1), delta = 3, exact subgradients, and for 5.1 tau = 1/(k + 1),
gamma = 0.9/|A|^2 and lambda = 1. On the market, 1.1 and 3.1 take I - nu grad g for the prox, and do not see Q.
What differs:
- The market's random data, its C, Q and K, and its start are not published. Ours are fixed, and lie in the
  paper's ranges (variant M0). So the digits differ, and so may the ranking, which the last lines give.
- The paper gives no rho. We take the middle of its safe range: 2 for 1.1 and 3.1, and 1/2 for 4.1.
- nu is 1.99/|B|^2. The printed 1.99/|B| lies outside the theory, since the step is then not nonexpansive.
- In Example 5.2 we read sin 10t for sin(10x(t)), whose set is not convex.
- The paper's error for Example 5.2, (dist(x, C)^2 + dist(Ax, Q)^2)/2, measures only feasibility. Its rows
  below are zero from the start, so that panel shows the distance to the solution instead.
- Both of the paper's examples are solved by zero. M1 and the manufactured problem are ours, and are not.""")

LAST = 50  # the start is x¹
SHOWN = (1, 2, 5, 10, LAST)


class GradientStep(hv.ConvexFunction):
    """The paper's stand-in for the prox of a smooth g."""

    def __init__(self, problem):
        self.gradient, self.nu = problem.gradient, 1.99 / problem.lipschitz

    def prox(self, z, step, feasible_set):
        return z - self.nu * self.gradient(z)

    def value(self, z):
        raise NotImplementedError("the algorithms never ask for it")


def history(problem, method, start, error, target):
    """Each measure at x¹, x², …. The step at xᵏ is the one that leaves it."""
    points = []
    hv.solve(problem, method, start=start, iterations=LAST, callback=lambda k, x: points.append(x))
    outside = np.array([(x - problem.feasible_set.project(x)).norm() for x in points])
    off_target = np.array([(z - target.project(z)).norm() for z in map(problem.coupling, points)])
    return {
        "step": [(y - x).norm() for x, y in itertools.pairwise(points)],
        "dist(Ax, Q)": off_target,
        "the paper's error": (outside**2 + off_target**2) / 2,
        "distance to the solution": [error(x) for x in points],
    }


def on_the_market(variant):
    entry = PROBLEMS["electricity-market"]
    problem = entry.build(10, variant=variant)
    without_target = hv.SplitProblem(problem.problem, problem.coupling, nonsmooth=GradientStep(problem))
    runs = {
        "1.1": (without_target, hv.EquilibriumThenSplit()),
        "3.1": (without_target, hv.SplitProximal()),
        "4.1": (problem, hv.SplitProjectedGradient()),
    }
    error = lambda x: entry.distance(x, variant=variant)
    return {label: history(*run, entry.start, error, problem.target) for label, run in runs.items()}


def in_l2(variant):
    entry = PROBLEMS["split-hammerstein"]
    problem = entry.build(hv.interval_mesh(8), 5, variant=variant)
    solution = problem.space.project(entry.solution(variant=variant))
    methods = {"4.1": hv.SplitProjectedGradient(), "5.1": hv.SplitHalpern()}
    error = lambda x: (x - solution).norm()
    return {label: history(problem, method, 1.0, error, problem.target) for label, method in methods.items()}


def print_table(title, measure, runs):
    print(f"\n{title}: {measure}\n{'k':>6}" + "".join(f"{k:11}" for k in SHOWN))
    for label, measures in runs.items():
        print(f"{label:>6}" + "".join(f"{measures[measure][k - 1]:11.3e}" for k in SHOWN))


market, hammerstein = on_the_market("M0"), in_l2("published")
PANELS = [
    ("Example 5.1", "step", market),
    ("Example 5.1", "dist(Ax, Q)", market),
    ("Example 5.2", "distance to the solution", hammerstein),
    ("Example 5.1", "distance to the solution", market),
    ("Our market M1", "distance to the solution", on_the_market("M1")),
    ("Our manufactured problem", "distance to the solution", in_l2("manufactured")),
]
STYLES = {"1.1": "C0o-", "3.1": "C1s--", "4.1": "C2D-", "5.1": "C3^-"}

print_table("Example 5.2", "the paper's error", hammerstein)
margins = {"left": 0.06, "right": 0.98, "bottom": 0.07, "top": 0.95, "hspace": 0.3, "wspace": 0.25}
figure, axes = plt.subplots(2, 3, figsize=(13, 8), gridspec_kw=margins)
for ax, (title, measure, runs) in zip(axes.flat, PANELS, strict=True):
    print_table(title, measure, runs)
    for label, measures in runs.items():
        values = np.array(measures[measure][:LAST])
        zero = f", 0 at k = {np.argmin(values) + 1}" if values.min() == 0 else ""  # which a logarithm cannot show
        curve = np.log10(np.where(values > 0, values, np.nan))
        ax.plot(range(1, LAST + 1), curve, STYLES[label], markevery=0.15, label=f"Algorithm {label}{zero}")
    ax.set(title=title, xlabel="k", ylabel=f"log₁₀ of {measure}")
    ax.legend(fontsize="small")
figure.savefig("split_comparison.png", dpi=100)

print()
for title, measure, runs in PANELS[0], PANELS[2]:
    order = sorted(runs, key=lambda label, runs=runs, measure=measure: runs[label][measure][LAST - 1])
    print(f"{title}: the paper ranks 4.1 first. By the {measure} at k = {LAST}, our order is {', '.join(order)}.")
