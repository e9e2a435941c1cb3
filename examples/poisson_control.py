"""Heat a plate towards a given temperature, with a bounded source."""

import numpy as np

import hilbertvi as hv


def heating(mesh):
    A = hv.EllipticOperator(hv.H1(mesh, dirichlet=True))
    target = lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) * np.exp(x[0]) / 6
    return hv.OptimalControl(A, hv.Box(hv.L2(mesh), -8, 6), target, cost=1e-4)


study = hv.refinement_study(heating, [hv.rectangle_mesh(n) for n in (8, 16, 32, 64)])
print(study)
study.plot("poisson_control.png")
