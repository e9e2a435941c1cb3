"""Operators between spaces on meshes: loads, embeddings and traces."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.elements.dofs import assemble
from hilbertvi.discretizations.elements.reference import quadrature_rule, reference_mass
from hilbertvi.discretizations.forms.evaluation import evaluation_matrix
from hilbertvi.discretizations.forms.functions import Sites
from hilbertvi.discretizations.forms.integration import common_refinement
from hilbertvi.discretizations.function_spaces.l2 import Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, require_mesh_space
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.meshes.topology import drawn_inwards
from hilbertvi.spaces.operators.matrix import MatrixOperator
from hilbertvi.spaces.validation import Matrix


class Load(MatrixOperator):
    """⟨Bu, v⟩ = ∫uv, which is how a control enters an equation. Between two `L2` spaces it is the projection.

    If one space lives on ``mesh.boundary(...)``, the integral is over that boundary. The meshes may differ.
    """

    is_form = True

    def __init__(self, domain: MeshSpace, codomain: MeshSpace) -> None:
        self.domain, self.codomain = (require_mesh_space("Load", space) for space in (domain, codomain))
        # The integral is taken on a boundary if there is one, else with a quadrature space's rule, else on the coarser.
        host, other = sorted(
            (domain, codomain), key=lambda s: (s.mesh.dim, not isinstance(s, Quadrature), s.mesh.num_cells)
        )
        form = _mixed_mass(host, other)
        self.stored_matrix = form if host is codomain else form.T.tocsr()


class Embedding(MatrixOperator):
    """u ↦ u, into a space that holds every function of the domain. Into a space on a boundary it is the trace."""

    is_form = False

    def __init__(self, domain: MeshSpace, codomain: MeshSpace) -> None:
        self.domain, self.codomain = (require_mesh_space("Embedding", space) for space in (domain, codomain))
        misfit = ValueError(
            f"{codomain!r} does not hold every function of {domain!r}. It needs the same mesh or a refinement, "
            "at least the degree, and no more continuity or boundary conditions. To project, use Load."
        )
        if isinstance(domain.mesh, Boundary) and domain.mesh != codomain.mesh:
            raise misfit
        self.stored_matrix = values_at_nodes(domain, codomain)
        if not isinstance(codomain, Quadrature):
            u: Any = domain.random(0)
            if self(u).l2_error(u) > 1e-8 * codomain.mesh._measures.sum() ** 0.5:  # type: ignore[attr-defined]
                raise misfit


def values_at_nodes(source: MeshSpace, target: MeshSpace) -> Matrix:
    cells, local = target.dof_map.owners()
    nodes = target.reference_element.nodes
    if source.mesh != target.mesh and not source.continuous:
        nodes = drawn_inwards(nodes, 1e-10)
    return evaluation_matrix(source, Sites(target.mesh, cells, nodes[local, None]))


def _mixed_mass(host: MeshSpace, other: MeshSpace) -> Matrix:
    """Rows belong to the host."""
    mesh = host.mesh
    if isinstance(host, Quadrature):
        return host.metric.matrix @ values_at_nodes(other, host)
    if host == other:
        return host.mass_gram.matrix
    if mesh == other.mesh:
        block = reference_mass(host.reference_element, other.reference_element)
        return assemble(mesh._measures[:, None, None] * block, host.dof_map, other.dof_map)
    points, weights = quadrature_rule(mesh.dim, host.degree + other.degree)
    sites, measures = common_refinement(mesh, [other.mesh]).sites(mesh, slice(None), points)
    return (
        evaluation_matrix(host, sites).T
        @ sp.diags_array(np.outer(measures, weights).ravel())
        @ evaluation_matrix(other, sites)
    ).tocsr()
