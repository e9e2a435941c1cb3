"""A user's kernel as an expression of t and s, with its values and its enclosures on boxes."""

from __future__ import annotations

from typing import Any

import numpy as np

from hilbertvi.discretizations.assembly.functions import is_number
from hilbertvi.discretizations.assembly.screening import box_inputs
from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.expressions.enclosing import Enclosing
from hilbertvi.discretizations.expressions.enclosure import Enclosure
from hilbertvi.discretizations.expressions.expression import Expression, constant, leaf
from hilbertvi.discretizations.expressions.program import Program
from hilbertvi.discretizations.expressions.tracing import read
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.samples import sample_points
from hilbertvi.spaces.validation import Array, require_callable, require_finite, require_nonnegative


def read_kernel(kernel: Any, mesh: Mesh) -> Expression:
    """A user's kernel as an expression, whose coordinates are those of t and then those of s."""
    if is_number(kernel):
        return constant(require_finite("kernel", kernel))
    require_callable("kernel", kernel)
    dim, points = mesh.points.shape[1], sample_points(mesh, 14)
    points = points[:, np.argsort(points[0])]  # so that s < t, where alone a Volterra kernel need be defined
    traced = read(kernel, (dim, dim), lambda: np.vstack([points[:, 7:], points[:, :7]]))
    if len(traced.entries) != 1:
        raise ValueError(f"a kernel must return one number for each pair of points, not shape {traced.shape}")
    return traced.at([leaf("coordinate", axis) for axis in range(2 * dim)])[0]


def require_singularity(singularity: float) -> float:
    if not require_nonnegative("singularity", singularity) < 1:
        raise ValueError(f"|t − s|^(−{singularity:g}) cannot be integrated; the singularity must be below 1")
    return float(singularity)


def kernel_table(kernel: Program, t: Array, s: Array) -> Array:
    """The kernel's values at all pairs of the points, which have shape (dim, n)."""
    table = np.empty((t.shape[1], s.shape[1]))
    for part in chunks(*table.shape):
        axes = [*t[:, part, None], *s]
        table[part] = kernel(lambda x: axes[x.component])[0]  # noqa: B023
    return table


def on_boxes(kernel: Program, low: Array, high: Array, reach: Array, order: int) -> Enclosure:
    """`low`, `high` and `reach` have a row for each coordinate of t and of s, and a column for each box."""
    inputs = box_inputs(low, high, reach, order)
    some = next(iter(inputs.values()))
    for node in kernel.nodes:
        if node.kinds == {"uncertainty"} and not node.operands:
            inputs[node.operation] = some.between(np.zeros(low.shape[1]), np.ones(low.shape[1]), some.rows(0))
    return Enclosing(kernel, inputs).outputs[0]
