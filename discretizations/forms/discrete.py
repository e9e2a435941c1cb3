"""What assembly needs to know of a space."""

from __future__ import annotations

from typing import Protocol

from hilbertvi.discretizations.elements.dofs import DofMap
from hilbertvi.discretizations.elements.reference import Element
from hilbertvi.discretizations.forms.policy import Integration
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.gram import Gram
from hilbertvi.spaces.validation import Matrix


class ElementSpace(Protocol):
    """A basis on each cell of a mesh, and the numbers of its functions. `MeshSpace` is one."""

    mesh: Mesh
    reference_element: Element
    dof_map: DofMap
    has_own_rule: bool  # whether every integral is a sum over its nodes

    @property
    def integration(self) -> Integration:
        """The rules that it integrates by."""

    @property
    def mass_gram(self) -> Gram:
        """The matrix of ∫uv."""

    @property
    def _laplacian(self) -> Matrix:
        """The matrix of ∫∇u·∇v."""
