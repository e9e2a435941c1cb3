"""Weak against strong convergence under refinement, and which solution a method finds.

(Su)(t) = √2 u(2t) squeezes a function towards t = 0 and keeps its norm, so F = I − S is monotone and
only zero solves F(u) = 0. The step u − F(u) = Su tends to zero weakly but not in norm. A mesh hides
that: the error drops once the spike is narrower than the first cell, which comes later with each
refinement. An anchored method stays under one curve on every mesh. The step 1 is the longest that
is nonexpansive; shorter ones do converge in norm on this linear problem.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

warnings.simplefilter("ignore", hv.ConvergenceWarning)


def norms(cells, method):
    index = np.arange(cells)
    H = hv.L2(hv.Mesh(np.append(0, 0.5 ** index[::-1]), np.column_stack([index, index + 1])))
    squeeze = np.eye(cells, k=1)
    squeeze[0, :2] = 0.5
    F = hv.Identity(H) - hv.MatrixOperator(H, H, action=2**0.5 * squeeze)
    seen = []
    problem, record = hv.VariationalInequality(F, H), lambda k, u: seen.append(u.norm())
    hv.solve(problem, method, start=1.0, tol=1e-3, max_iterations=500, callback=record)
    return np.array(seen)


figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
methods = {"projected gradient, step 1": hv.ProjectedGradient(step=1), "FSPA (anchored)": hv.FSPA()}
for ax, (title, method) in zip(axes, methods.items(), strict=False):
    for cells, dashes in zip((50, 100, 200, 400), ("-", "--", "-.", ":"), strict=True):
        errors = norms(cells, method)
        print(f"{title}, {cells} cells: {np.argmax(errors < 0.25)} iterations to an error of 0.25")
        ax.plot(errors, dashes, label=f"{cells} cells, halving towards 0")
    ax.set(title=title, xlabel="iteration", ylabel="error in norm", xlim=(0, 450), ylim=(0, 1.4))
    ax.legend(fontsize="small", ncols=2)

entry = PROBLEMS["which-solution"]
problem = entry.build(hv.interval_mesh(256))
problem.space.project(entry.start).plot(axes[2], color="grey", linewidth=0.7, label="start")
for method, dashes in ((hv.Extragradient(step=0.5), ":"), (hv.FSPA(), "-"), (hv.Tikhonov(), "--")):
    solution = hv.solve(problem, method, start=entry.start, tol=1e-6).solution
    print(f"{method}: {solution.l2_error(entry.solution()):.3f} from the density nearest the start")
    solution.plot(axes[2], linestyle=dashes, label=repr(method))
axes[2].set(title="Every density solves it: which is found?", ylabel="solution")
axes[2].legend(fontsize="small")
figure.savefig("weak_and_strong.png", dpi=110)
