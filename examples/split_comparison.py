"""The algorithms of Dong et al. (J. Inequal. Appl. 2019:77) on their two examples, at their settings.

Their three measures are the length of the step, the distance of Ax from the target, and half of the squared
distances from both sets. None of them is the error, which the last column shows.
"""

import matplotlib.pyplot as plt
import numpy as np

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

market, hammerstein, mesh = PROBLEMS["electricity-market"], PROBLEMS["split-hammerstein"], hv.interval_mesh(8)


def inexact(y, k):
    """f(y, ·) is strongly convex with a modulus above one, so this makes an εₖ-subgradient with εₖ = 1/k²."""
    direction = y.space.random(k)
    return 2**0.5 / k / direction.norm() * direction


ON_THE_MARKET = {
    "1.1": hv.EquilibriumThenSplit(prox_step=0.1),
    "3.1": hv.SplitProximal(prox_step=0.1),
    "4.1": hv.SplitProjectedGradient(),
    "4.1, inexact subgradients": hv.SplitProjectedGradient(subgradient_error=inexact),
}
IN_L2 = {
    "1.1": hv.EquilibriumThenSplit(),
    "3.1": hv.SplitProximal(),
    "4.1": hv.SplitProjectedGradient(),
    "4.2": hv.SplitEnvelope(),
    "5.1": hv.SplitHalpern(),
}
CASES = {
    "Electricity market": (market.build(10), market.start, market.distance, ON_THE_MARKET),
    "Hammerstein, as published": (hammerstein.build(mesh, 5, variant="published"), 1.0, lambda x: x.norm(), IN_L2),
    "Hammerstein, manufactured": (hammerstein.build(mesh, 5), 1.0, lambda x: x.l2_error(hammerstein.solution()), IN_L2),
}


def measures(problem, error):
    points = []

    def step(x):
        points[:] = [*points[-1:], x]
        return (x - points[0]).norm()

    outside = lambda x: (x - problem.feasible_set.project(x)).norm()
    off_target = lambda x: ((z := problem.coupling(x)) - problem.target.project(z)).norm()
    both = lambda x: (outside(x) ** 2 + off_target(x) ** 2) / 2
    return {"step": step, "distance from the target": off_target, "squared distances": both, "error": error}


figure, axes = plt.subplots(3, 4, figsize=(16, 10), layout="constrained")
for row, (title, (problem, start, error, methods)) in zip(axes, CASES.items(), strict=True):
    for marker, (label, method) in zip("osD^v", methods.items(), strict=False):
        track = measures(problem, error)
        trace = hv.solve(problem, method, start=start, iterations=100, track=track).trace
        print(f"{title}, {label}: " + ", ".join(f"{name} {trace[name][-1]:.1e}" for name in track))
        for ax, name in zip(row, track, strict=True):
            ax.semilogy(range(1, 101), np.maximum(trace[name][1:], 1e-16), marker=marker, markevery=0.15, label=label)
            ax.set(title=title, xlabel="iteration", ylabel=name)
    row[0].legend(title="algorithm", fontsize="small")
figure.savefig("split_comparison.png", dpi=100)
