"""A loaded membrane with a hole, lifted at the hole's rim, that rests on a corrugated floor."""

from pathlib import Path

import numpy as np

import hilbertvi as hv

mesh = hv.read_mesh(Path(__file__).with_name("plate.msh")).refined(2)
V = hv.H1(mesh, dirichlet="outer edge")
floor = hv.Box(V, lower=lambda x: -0.2 + 0.08 * np.cos(12 * x[0]), fixed={"hole": 0.1})
result = hv.solve(hv.VariationalInequality(hv.EllipticOperator(V) + V.load(10), floor))
print(result)
result.solution.write("membrane.vtu")
result.plot("membrane.png")
