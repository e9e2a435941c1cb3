"""Linear optimisation by one projection: the path of P(anchor + ηc) as η grows."""

import matplotlib.pyplot as plt
import numpy as np

import hilbertvi as hv

H = hv.Euclidean(2)
CASES = {"Ellipse": (hv.Ellipsoid(H, [2, 1]), [1, 1]), "Square": (hv.Box(H, -1, 1), [0.1, 1])}

figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained", width_ratios=(2, 1))
for ax, (title, (C, c)) in zip(axes, CASES.items(), strict=True):
    rim = [C.maximize(H.vector([np.cos(a), np.sin(a)])).coefficients for a in np.linspace(0.01, 6.3, 200)]
    path = [hv.maximize_linear(C, c, step=step).solution.coefficients for step in np.geomspace(1e-3, 1e3, 400)]
    ax.fill(*np.transpose(rim), color="0.9")
    ax.plot(*np.transpose(path), label="P(ηc)")
    ax.plot(*C.maximize(H.vector(c)).coefficients, "*", markersize=14, label="maximiser")
    for step in (0.5, 1, 6):
        point = hv.maximize_linear(C, c, step=step).solution.coefficients
        ax.plot(*point, "k.")
        ax.annotate(f"η = {step}", point, (4, -13), textcoords="offset points")
    ax.set(title=f"{title}, c = {c}", xlabel="x₁", ylabel="x₂", aspect="equal")
    ax.legend(loc="lower left")
    print(title, hv.maximize_linear(C, c, accuracy=1e-4))
figure.savefig("one_projection.png", dpi=110)
