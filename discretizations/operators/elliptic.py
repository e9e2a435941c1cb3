"""Differential operators in weak form."""

from __future__ import annotations

from hilbertvi.discretizations.assembly.elliptic_form import elliptic_integrand
from hilbertvi.discretizations.assembly.functions import FieldLike, FunctionLike, is_number
from hilbertvi.discretizations.assembly.terms import Integral
from hilbertvi.discretizations.expressions.expression import VALUE, leaves
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, require_mesh_space
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.operators.forms import LinearForm


class EllipticOperator(LinearForm):
    """⟨Au, v⟩ = ∫ diffusion ∇u·∇v + (advection·∇u)v + reaction uv, kept sparse. Boundary conditions are natural.

    Parameters
    ----------
    diffusion
        A function, or a matrix: a nested list of functions, or a callable that returns one.
    advection
        A list of functions, or a callable that returns one. It is not stabilised.
    """

    def __init__(
        self, space: MeshSpace, diffusion: FieldLike = 1, advection: FieldLike | None = None, reaction: FunctionLike = 0
    ) -> None:
        mesh = require_mesh_space("EllipticOperator", space).mesh
        integrand = elliptic_integrand(mesh, diffusion, advection, reaction)
        if any(u.operation.direction != VALUE for u in leaves([integrand], "unknown")):
            if not space.continuous or isinstance(mesh, Boundary):
                raise ValueError(f"derivatives need continuous functions, which {space!r} does not hold. Use H1(mesh).")
            if space.has_own_rule:
                raise ValueError("a Quadrature space has no derivatives. Use H1(mesh).")
        super().__init__(space, [Integral(integrand, mesh)])
        if advection is None and all(is_number(own) and own >= 0 for own in (diffusion, reaction)):
            self.monotone = True
