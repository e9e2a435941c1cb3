"""Differential operators in weak form."""

from __future__ import annotations

from typing import Any, NamedTuple

from hilbertvi.discretizations.forms.bilinear import elliptic_form, is_zero
from hilbertvi.discretizations.forms.functions import Pointwise, depends_on_cells, is_number
from hilbertvi.discretizations.forms.transcript import transcript_of
from hilbertvi.discretizations.function_spaces.l2 import Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, require_mesh_space
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.spaces.operators.matrix import MatrixOperator
from hilbertvi.spaces.space import Vector


class Coefficients(NamedTuple):
    diffusion: Any
    advection: Any
    reaction: Any


class EllipticOperator(MatrixOperator):
    """⟨Au, v⟩ = ∫ diffusion ∇u·∇v + (advection·∇u)v + reaction uv, kept sparse. Boundary conditions are natural.

    Parameters
    ----------
    diffusion
        A function, or a matrix: a nested list of functions, or a callable that returns one.
    advection
        A list of functions, or a callable that returns one. It is not stabilised.
    """

    is_form = True

    def __init__(self, space: MeshSpace, diffusion: Any = 1, advection: Any = None, reaction: Any = 0) -> None:
        self.domain = self.codomain = require_mesh_space("EllipticOperator", space)
        differentiable = space.continuous and not isinstance(space.mesh, Boundary)
        if not (differentiable or (is_zero(diffusion) and is_zero(advection))):
            raise ValueError(f"derivatives need continuous functions, which {space!r} does not hold. Use H1(mesh).")
        self.known_symmetric = is_zero(advection) and (
            is_number(diffusion) or isinstance(diffusion, Vector | Pointwise)
        )
        if transcript_of(space.mesh):
            self.statement = ((1.0, Coefficients(diffusion, advection, reaction)),)
        if isinstance(space, Quadrature):
            if not (is_zero(diffusion) and is_zero(advection)):
                raise ValueError("a Quadrature space has no derivatives. Use H1(mesh).")
            self.stored_matrix = space.metric.matrix * (
                space.project(reaction).raw if depends_on_cells(reaction) else space.nodal_values("reaction", reaction)
            )
        else:
            self.stored_matrix = elliptic_form(space, diffusion, advection, reaction)
