"""The three main problems by every method that applies, on elements and on quadrature, uniform and graded."""

import itertools
import sys

from matplotlib.figure import Figure

import hilbertvi as hv
from hilbertvi.catalogue import MAIN_PROBLEMS, PROBLEMS

METHODS = [
    hv.Newton(),
    hv.AugmentedLagrangian(),
    hv.InteriorPoint(),
    hv.PathFollowing(),
    hv.ProjectedGradient(),
    hv.GoldenRatio(),
    hv.ProjectionContraction(),
    hv.Extragradient(),
    hv.SubgradientExtragradient(),
    hv.ForwardBackwardForward(),
    hv.CuttingPlanes(),
    hv.OuterApproximation(),
    hv.Tikhonov(),
    hv.FSPA(),
    hv.Halpern(),
    hv.InertialTseng(),
    hv.HybridExtragradient(),
    hv.RelaxedExtragradient(),
]
SPACES = {"elements of degree 1": ("l2", "#0072B2"), "2 Gauss points": ("quadrature", "#D55E00")}
MESHES = {"uniform": (1, "o"), "graded, with nodes (i/n)²": (2, "s")}
CELLS = (16, 64, 256)
ACCURACY = 0.1  # which the methods with vanishing steps can reach too

if "--quick" in sys.argv:
    METHODS, CELLS = METHODS[:1], CELLS[:1]


def evaluations(problem, start):
    """For each row whose method applies, its evaluations of F until it is near the solution."""
    solution, counts = hv.solve(problem, start=start).solution, {}
    is_near = lambda k, x: (x - solution).norm() <= ACCURACY * solution.norm()
    for row, method in enumerate(METHODS):
        if method.why_unsupported(problem) is None:
            result = hv.solve(problem, method, start=start, stop=is_near)
            assert is_near(result.iterations, result.solution), result
            counts[row] = result.evaluations
    return counts


figure = Figure(figsize=(12, 7.5), layout="constrained")
axes = figure.subplots(1, len(MAIN_PROBLEMS), sharex=True, sharey=True)
for ax, name in zip(axes, MAIN_PROBLEMS, strict=True):
    entry, by_row = PROBLEMS[name], {}
    for i, (kind, spacing) in enumerate(itertools.product(SPACES, MESHES)):
        (space, colour), (grading, marker) = SPACES[kind], MESHES[spacing]
        for j, cells in enumerate(CELLS):
            problem = entry.build(hv.interval_mesh(cells, grading=grading), degree=1, space=space)
            counts = evaluations(problem, entry.start)
            heights, label = [row + 0.2 * (i - 1.5) for row in counts], None if j else f"{kind}, {spacing}"
            ax.plot(counts.values(), heights, marker, color=colour, fillstyle="none", ms=3 + 2.5 * j, label=label)
            for row, count in counts.items():
                by_row.setdefault(row, []).append(count)
    ax.set(title=name, xscale="log", xlabel="evaluations of F")
    ax.grid(axis="x", alpha=0.25)
    for row in range(0, len(METHODS), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.94", zorder=0)
    for row, found in by_row.items():
        print(f"{name:18} {type(METHODS[row]).__name__:25} {min(found)} to {max(found)} evaluations")

axes[0].set_yticks(range(len(METHODS)), [type(method).__name__ for method in METHODS])
axes[0].set_ylim(len(METHODS) - 0.5, -0.5)
figure.suptitle(
    f"Work to a relative distance of {ACCURACY} from the discrete solution. An empty row does not apply.\n"
    f"From the smallest marker to the largest, the meshes have n = {', '.join(map(str, CELLS))} cells."
)
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, markerscale=2)
figure.savefig("main-problems.png", dpi=100)
