"""Linear elasticity."""

from __future__ import annotations

from typing import Any

import numpy as np

from hilbertvi.discretizations.forms.functions import Sites, evaluate, require_function
from hilbertvi.discretizations.solids.surface import require_displacements
from hilbertvi.discretizations.weak_forms.operators import Functional
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Space


def Elasticity(space: Space, young: Any, poisson: Any) -> Operator:
    """The linear operator ⟨Au, v⟩ = ∫ σ(u):ε(v) of an isotropic body, in plane strain in 2D.

    Parameters
    ----------
    young, poisson
        Young's modulus and Poisson's ratio. Each is a function, so it may be given by region.
    """
    mesh = require_displacements("Elasticity", space).mesh
    centres = Sites(mesh, slice(None), np.full((1, mesh.dim), 1 / (mesh.dim + 1)))
    for name, f, low, high in ("young", young, 0, np.inf), ("poisson", poisson, -1, 0.5):
        require_function(name, f)
        values = evaluate(f, centres)
        if not (inside := (low < values) & (values < high)).all():
            raise ValueError(f"{name} must lie strictly between {low:g} and {high:g}, not at {values[~inside][0]:g}")
    return Functional(space, _energy, young, poisson).gradient


def _energy(u: Any, young: Any, poisson: Any) -> Any:
    import ufl

    strain, shear = ufl.sym(ufl.grad(u)), young / (2 + 2 * poisson)
    return shear * (ufl.inner(strain, strain) + poisson / (1 - 2 * poisson) * ufl.tr(strain) ** 2) * ufl.dx
