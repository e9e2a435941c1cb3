"""An elastic beam, clamped on the left, sags onto a rigid round support. The elements are scikit-fem's quads."""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity

import hilbertvi as hv
from hilbertvi.adapters.skfem import BasisSpace

mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 4, 129), np.linspace(0, 0.5, 17)).with_defaults()
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
V = BasisSpace(basis, "h1", dirichlet=basis.get_dofs("left"))

support = lambda x: -0.05 - 0.1 * (x - 2.8) ** 2
lower, underside = np.full(basis.N, -np.inf), basis.get_dofs("bottom").nodal["u^2"]
lower[underside] = support(basis.doflocs[0, underside])
F = V.operator(linear_elasticity(*lame_parameters(1000, 0.3))) + V.load(skfem.LinearForm(lambda v, w: 4 * v[1]))
result = hv.solve(hv.VariationalInequality(F, hv.Box(V, lower)))
print(result, f"The support carries {-V.dual(result.multipliers).sum():.3f} of a weight of 8.", sep="\n")

displacement = V.values(result.solution)[basis.nodal_dofs]
figure, ax = plt.subplots(figsize=(10, 3), layout="constrained")
colours = ax.tripcolor(*(mesh.p + displacement), displacement[1], triangles=mesh.to_meshtri().t.T, shading="gouraud")
ax.fill_between(x := np.linspace(1, 4.2, 100), -0.4, support(x), color="0.7")
ax.set(xlabel="x", ylabel="y", aspect="equal")
figure.colorbar(colours, label="vertical displacement")
figure.savefig("signorini.png", dpi=110)
