"""Contact with a rigid obstacle, and Tresca's friction."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.assembly.functions import FieldLike, FunctionLike
from hilbertvi.discretizations.elements.reference import reference_weights
from hilbertvi.discretizations.function_spaces.l2 import L2
from hilbertvi.discretizations.meshes.mesh import BoundaryPart
from hilbertvi.discretizations.operators.coupling import Embedding
from hilbertvi.discretizations.solids.surface import Surface, require_displacements
from hilbertvi.spaces.qp.cones import Cones, Kind, bound_rows
from hilbertvi.spaces.sets.abilities import Conic, ConicForm, ReportsMultipliers
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.node_rows import NodeRows, least_turn
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.terms.lengths import SumOfLengths
from hilbertvi.spaces.validation import Array


class Contact(NodeRows, ReportsMultipliers, Conic):
    """{u : u·n ≤ gap at the nodes of a part of the boundary}.

    Its multiplier is the contact pressure, as a function on that part.

    Parameters
    ----------
    gap
        A function. Where it is infinite there is no obstacle.
    direction
        n, as a list of functions, which is normalised. By default it is the outward normal, averaged at each node.
    fixed
        Displacements by part of the boundary, as in ``{"left": [0, None]}``, where None leaves a component free.
    """

    contradiction = "a fixed displacement passes the obstacle, so the set is empty. Change fixed= or gap=."

    def __init__(
        self,
        space: Space,
        part: BoundaryPart,
        gap: FunctionLike = 0,
        direction: FieldLike | None = None,
        fixed: Mapping[Any, Any] | None = None,
    ) -> None:
        field = require_displacements("Contact", space)
        self._surface = surface = Surface(field, part)
        normals, room = surface.directions(direction), surface.at_nodes("gap", gap)
        if np.isnan(room).any():
            raise ValueError("gap holds NaN. Where there is no obstacle, use inf.")
        super().__init__(field, normals, surface.unknowns, -np.inf, room, Box(field, fixed=fixed).bounds_at_nodes())

    def multipliers_at(self, x: Vector, normal: Vector) -> Vector:
        return self._pressure(self.space.dual(normal))

    def _pressure(self, force: Array) -> Vector:
        traces = self._surface.traces
        forces = np.zeros(traces.dim)
        forces[self._surface.live] = self.row_forces(force)
        if reference_weights(traces.reference_element).min() > 1e-10:
            return traces.vector(forces / traces.nodal_measure())
        # Some nodes have no area, as at degree 2 in 3D. Their forces are gathered at the vertices, and stay positive.
        linear = L2(traces.mesh, 1, continuous=True)
        hats = Embedding(linear, traces).stored_matrix
        return traces.vector(hats @ (hats.T @ forces / linear.nodal_measure()))

    def as_cones(self) -> ConicForm:
        measures = np.ones(self.space.dim)
        measures[self.axes] = self._surface.measures[self.moves]
        turned, fixed = bound_rows(*self.limits, measures)
        groups = [group._replace(matrix=sp.csr_array(group.matrix @ self.turn.T)) for group in turned]

        def report(multipliers: list[Array], reaction: Array) -> Vector:
            return self._pressure(sum((g.matrix.T @ m for g, m in zip(groups, multipliers, strict=True)), 0 * reaction))

        return ConicForm(groups, fixed, report)

    def __repr__(self) -> str:
        return f"Contact({self.space!r})"


class Friction(SumOfLengths):
    """Tresca's term ``∫ bound·|u − (u·n)n|`` on a part of the boundary, summed over the nodes.

    The body sticks where the tangential traction is below `bound`, which is a nonnegative function. The term acts on
    the whole part, in contact or not. `direction` is n, as for `Contact`.
    """

    def __init__(
        self, space: Space, part: BoundaryPart, bound: FunctionLike, direction: FieldLike | None = None
    ) -> None:
        field = require_displacements("Friction", space)
        surface = Surface(field, part)
        turn, axes, _ = least_turn(surface.directions(direction), surface.unknowns, field.dim)
        tangents = surface.unknowns.T[surface.unknowns.T != axes[:, None]].reshape(len(axes), -1).T
        weights = surface.at_nodes("bound", bound) * surface.measures
        slips = sp.csr_array(turn.T)[tangents.ravel()]
        super().__init__(field, Cones(Kind.LENGTHS, slips, weights, surface.measures), "the bound of Friction")
