"""The product of L² on a space whose own product may be another."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.forms.functions import pointwise
from hilbertvi.discretizations.forms.integration import moments
from hilbertvi.discretizations.function_spaces.l2 import Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace
from hilbertvi.discretizations.operators.elliptic import EllipticOperator
from hilbertvi.spaces.product import ProductSpace
from hilbertvi.spaces.validation import Array, Matrix


def mass_matrix(space: Any) -> Matrix:
    """The matrix of ∫uv. A space with no mesh has only its own product to offer."""
    if isinstance(space, ProductSpace):
        return sp.block_diag([mass_matrix(factor) for factor in space.spaces], format="csr")
    own = getattr(space, "mass_gram", None) if not (isinstance(space, MeshSpace) and space.is_in_l2) else None
    return sp.csr_array((own or space.metric).matrix)


def weighted_mass(V: MeshSpace, observed: Any) -> Matrix:
    """The M in ∫observed·(y − target)² = y·My − 2b·y + c."""
    if isinstance(observed, int | float) and not isinstance(V, Quadrature):
        return observed * V.mass_gram.matrix
    return EllipticOperator(V, 0, None, observed).form_matrix()


def load_and_square(V: MeshSpace, target: Any, observed: Any) -> tuple[Array, float]:
    """The b and c in that sum."""
    if isinstance(observed, int | float) and not isinstance(V, Quadrature):
        local = moments(V.mesh, target, V.reference_element, square=True)
        return observed * V.dof_map.add_up(local[:, :-1]), observed * local[:, -1].sum()
    return (
        V.load_vector(pointwise(np.multiply, observed, target)),
        V.integrate(pointwise(lambda weight, values: weight * values**2, observed, target)),
    )
