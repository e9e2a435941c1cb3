"""An L¹ cost says where to put actuators: the control vanishes wherever the adjoint is small."""

import matplotlib.pyplot as plt
import numpy as np

import hilbertvi as hv

mesh = hv.rectangle_mesh(64)
V = hv.H1(mesh, dirichlet=True)
equation = hv.EllipticOperator(V) + hv.PointwiseOperator(V, lambda y: y**3)
target = lambda x: np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]) * np.exp(2 * x[0]) / 6
problem = hv.OptimalControl(equation, hv.Box(hv.L2(mesh), -30, 30), target, cost=1e-5, sparsity=2e-3)
result = hv.solve(problem)
u = result.solution
print(result, f"The control acts on {u.space.integrate(hv.pointwise(lambda u: u != 0, u)):.0%} of the plate.", sep="\n")

figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
for ax, (title, x) in zip(
    axes, {"control": u, "state": problem.state(u), "adjoint": problem.adjoint(u)}.items(), strict=True
):
    x.plot(ax).set_title(title)
figure.savefig("sparse_control.png", dpi=110)
