"""The entries of a form for pairs of cells on which the kernel has features of any shape.

Each pair is two triangles in the plane of t and s, or a segment for each quadrature point, and is divided as the cells
of a load are.
"""

from __future__ import annotations

import math

import numpy as np

from hilbertvi.discretizations.assembly.evaluation import evaluate
from hilbertvi.discretizations.assembly.partition import partition
from hilbertvi.discretizations.assembly.pieces import Pieces
from hilbertvi.discretizations.assembly.rules import warn_if_unresolved
from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.elements.reference import quadrature_rule, reference_weights
from hilbertvi.discretizations.expressions.expression import Expression
from hilbertvi.discretizations.integral.line_cells import LineCells
from hilbertvi.discretizations.meshes.limits import MAX_DEGREE, TooLargeError
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array

MAX_WORK = 1e12  # multiplications, which take minutes
# In the reference square. The diagonal t = s is their common side.
TRIANGLES = np.array([[[0.0, 0], [1, 0], [1, 1]], [[0, 0], [0, 1], [1, 1]]])


def rough_entries(
    kernel: Expression, test: LineCells, trial: LineCells, rows: Array, columns: Array
) -> tuple[Array, float]:
    """The entries, and a bound on the Hilbert-Schmidt norm of what their quadrature misses."""
    nodes = test.element.nodes[:, 0]
    shapes = np.array([[[node, 0], [node, 1]] for node in nodes]) if test.at_points else TRIANGLES
    starts = np.column_stack([test.left[rows], trial.left[columns]])
    lengths = np.column_stack([test.lengths[rows], trial.lengths[columns]])
    mesh = Mesh._of_simplices((starts[:, None, None] + shapes * lengths[:, None, None]).reshape(-1, *shapes.shape[1:]))
    degree = test.element.degree + trial.element.degree
    found = partition([kernel], Pieces(mesh, slice(None)), 3)
    warn_if_unresolved(found)
    work = sum(len(part.pieces) for part in found.parts) * (degree / 2) ** mesh.dim * test.count * trial.count
    if trial.element.degree > MAX_DEGREE and work > MAX_WORK:
        raise TooLargeError(
            f"the kernel has kinks or fine features inside cells, which would take too long to integrate at degree "
            f"{trial.element.degree}. Use more cells of a lower degree."
        )
    entries, missed = np.zeros((len(rows), test.count, trial.count)), np.zeros((2, len(rows)))
    for part in found.parts:
        points, weights = quadrature_rule(mesh.dim, part.degree + degree)
        for power, row in enumerate(missed, 1):
            np.add.at(
                row, part.pieces.indices // len(shapes), part.bounds().remainder[0] ** power * part.pieces.measures
            )
        for pieces in (part.pieces.among(some) for some in chunks(len(part.pieces), len(weights))):
            geometry, (pairs, shape) = pieces.geometry(points), np.divmod(pieces.indices, len(shapes))
            values = np.nan_to_num(evaluate(kernel, geometry), posinf=0, neginf=0) * np.outer(pieces.measures, weights)
            t, s = (geometry.coordinates.T - starts[pairs, None]).T / lengths[pairs].T[:, None]
            if test.at_points:
                tested = (np.diag(reference_weights(test.element))[shape] * lengths[pairs, :1])[None]
            else:
                tested = test.element.tabulate(t[..., None])
            tried = trial.element.tabulate(s[..., None])
            local = (values.T[..., None] * tested).transpose(1, 2, 0) @ tried.transpose(1, 0, 2)
            np.add.at(entries, pairs, local)
    by_sizes = (test.count * trial.count * missed[0]) ** 2 / lengths.prod(axis=1)
    return entries, 2 * math.sqrt(np.minimum(by_sizes, missed[1]).sum())
