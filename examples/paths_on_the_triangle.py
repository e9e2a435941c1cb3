"""Paths from several starts for a problem with three solutions. A fold is where the barrier grows again."""

import matplotlib.pyplot as plt
import numpy as np

import hilbertvi as hv

H = hv.Euclidean(3)
CORNERS = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])


def costs(sigma):
    lean = sigma[0] - sigma[1]
    tilt = 8 * (lean + 0.55) * (lean - 0.1) * (lean - 0.6) * (1.15 + np.cos(12 * lean))
    return np.array([tilt, -tilt, 0.6 * (sigma[2] - 0.2)])


problem = hv.VariationalInequality(
    hv.Operator(H, lambda x: H.vector(costs(x.coefficients)), monotone=False), hv.Simplex(H)
)
figure, (triangle, side) = plt.subplots(1, 2, figsize=(12, 4.8), layout="constrained")
triangle.fill(*CORNERS.T, color="0.93")
starts = [(0.1, 0.3, 0.6), (0.42, 0.08, 0.5), (0.11, 0.04, 0.85), (0.3, 0.25, 0.45), (0.88, 0.07, 0.05)]
for start, marker in zip(starts, "osD^v", strict=True):
    points = []
    result = hv.solve(
        problem,
        hv.PathFollowing(longest_step=0.1),
        start=start,
        callback=lambda k, x, seen=points: seen.append(x.coefficients),
    )
    print(f"from {start}: {result.solution.coefficients.round(6)} after {result.details['jacobians']} Jacobians")
    # On the path, σ·(F − v) is the barrier times the start, which gives the barrier back.
    fits = [np.linalg.lstsq(np.column_stack([p, start]), p * costs(p))[0][1] for p in points[1:]]
    barrier, path = np.maximum(fits, 1e-4), np.array(points[1:])
    (line,) = triangle.plot(*(np.array(points) @ CORNERS).T, marker=marker, markersize=3, markevery=10)
    side.semilogy(path[:, 0] - path[:, 1], barrier, marker=marker, markersize=3, markevery=10, color=line.get_color())
    triangle.plot(*(start @ CORNERS), "o", color=line.get_color(), markerfacecolor="white")
    folds = 1 + np.flatnonzero(np.diff(barrier)[:-1] * np.diff(barrier)[1:] < 0)
    triangle.plot(*(path[folds] @ CORNERS).T, "kx")
    side.plot(path[folds, 0] - path[folds, 1], barrier[folds], "kx")
leans = np.array([-0.55, 0.1, 0.6])
triangle.plot(*(np.column_stack([0.4 + leans / 2, 0.4 - leans / 2, [0.2] * 3]) @ CORNERS).T, "k*", markersize=12)
triangle.set(title="Starts ○, folds ×, solutions ★", aspect="equal")
triangle.axis("off")
for corner, name, offset in zip(CORNERS, ("σ₁ = 1", "σ₂ = 1", "σ₃ = 1"), (-12, -12, 3), strict=True):
    triangle.annotate(name, corner, (0, offset), textcoords="offset points", ha="center")
side.set(title="The same paths, by barrier", xlabel="σ₁ − σ₂", ylabel="barrier Σμ")
figure.savefig("paths_on_the_triangle.png", dpi=110)
