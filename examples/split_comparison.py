"""The algorithms of Dong et al. on their two examples, by true error."""

import warnings

import matplotlib.pyplot as plt

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

warnings.simplefilter("ignore", hv.ConvergenceWarning)

METHODS = {
    "1.1": hv.EquilibriumThenSplit(prox_step=0.1),
    "3.1": hv.SplitProximal(prox_step=0.1),
    "4.1": hv.SplitProjectedGradient(),
    "4.2": hv.SplitEnvelope(prox_step=0.1),
    "5.1": hv.SplitHalpern(step=0.1),
    "default": None,
}
market, hammerstein, mesh = PROBLEMS["electricity-market"], PROBLEMS["split-hammerstein"], hv.interval_mesh(8)
CASES = {
    "Electricity market": (market.build(10), market.start, market.distance),
    "Hammerstein, as published": (hammerstein.build(mesh, 5, variant="published"), 1.0, lambda x: x.norm()),
    "Hammerstein, manufactured": (hammerstein.build(mesh, 5), 1.0, lambda x: x.l2_error(hammerstein.solution())),
}

figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
for ax, (title, (problem, start, error)) in zip(axes, CASES.items(), strict=True):
    for marker, (label, method) in zip("osD^vP", METHODS.items(), strict=True):
        points = []
        hv.solve(problem, method, start=start, max_iterations=100, callback=lambda k, x, seen=points: seen.append(x))
        print(f"{title}, {label}: error {error(points[-1]):.1e} after {len(points) - 1} iterations")
        ax.semilogy([max(error(x), 1e-12) for x in points], marker=marker, markevery=0.15, label=label)
    ax.set(title=title, xlabel="iteration", ylabel="distance to the solution")
    ax.legend(title="algorithm", fontsize="small")
figure.savefig("split_comparison.png", dpi=110)
