"""A minimal surface over a ball, a plastic bar, a Bingham fluid and Hertz's contact, in one figure."""

import matplotlib.pyplot as plt
import numpy as np

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS


def solved(name, cells):
    problem = PROBLEMS[name].build(PROBLEMS[name].mesh(cells))
    result = hv.solve(problem)
    print(f"{name}: {result.method!r} took {result.iterations} iterations")
    return problem, result


figure = plt.figure(figsize=(15, 7.5), layout="constrained")
surface = solved("minimal-surface", 32)[1].solution
surface.plot(figure.add_subplot(231, projection="3d")).set_title("Minimal surface")
problem, result = solved("p-laplace", 32)
result.solution.plot(figure.add_subplot(232), levels=12, touching=0).set_title("p-Laplacian, and its free boundary")
for place, name in (233, "plastic-torsion"), (234, "bingham"):
    u = solved(name, 32)[1].solution
    hv.Gradient(u.space)(u).plot(figure.add_subplot(place), label="|∇u|").set_title(name)

result = solved("hertz", 8)[1]
result.solution.plot(figure.add_subplot(235), deform=300, label="|u| in m").set_title("Hertz, deformed 300 times")
x, width = np.linspace(0, 1.5e-3, 200), np.sqrt(4 * 2e6 * 0.1 * (1 - 0.3**2) / (np.pi * 210e9))
ax = figure.add_subplot(236, xlabel="x in mm", ylabel="pressure in GPa")
ax.plot(1e3 * x, 1e-9 * result.multipliers([x, 0 * x]), label="computed")
ax.plot(1e3 * x, 4e-3 / (np.pi * width) * np.sqrt(np.maximum(1 - (x / width) ** 2, 0)), "--", label="Hertz")
ax.legend()
figure.savefig("classical_inequalities.png")
