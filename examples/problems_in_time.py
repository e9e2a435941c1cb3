"""An American put, control of the heat equation and of an oscillator, and an unknown coefficient."""

import numpy as np

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS
from hilbertvi.catalogue.in_time import prices, put_values

put = put_values(prices(400), np.linspace(0, 1, 101))
print(f"The put is worth {put(1)(100.0):.4f}. Binomial trees give 6.0904.\n")

for name, cells in ("heat-control", (4, 8, 16)), ("rayleigh", (50, 100, 200)), ("coefficient", (4, 8, 16)):
    entry = PROBLEMS[name]
    print(hv.refinement_study(entry.build, map(entry.mesh, cells), exact=entry.solution(), name=name), "\n")
