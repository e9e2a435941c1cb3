"""The picture of one run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hilbertvi.discretizations.mesh_vector import MeshVector
from hilbertvi.pictures.figure import drawable, finish, panels, style
from hilbertvi.spaces.files import PathLike

if TYPE_CHECKING:
    from hilbertvi.result import Result

STATES = {-1: "lower", 0: "free", 1: "upper"}


def plot_result(result: Result, path: PathLike | None, **options: Any) -> Any:
    fields = _fields(result)
    with panels(f"{result.method!r}: {result.status}", len(fields) + 1, path) as (figure, axes):
        for ax, (title, x) in zip(axes, fields.items(), strict=False):
            flat = x.space.mesh.points.shape[1] == 1
            states = title == "Active set"
            extra = {"cmap": "cividis", "vmin": -1, "vmax": 1, "colorbar": STATES} if states and not flat else {}
            x.plot(ax, **{**extra, **options}).set_title(title)
            if states and flat:
                ax.set_yticks(list(STATES), labels=list(STATES.values()))
        if any(result.history):
            history = [residual or np.nan for residual in result.history]
            axes[-1].semilogy(history, label=result.certificate, **style(0, marker=len(history) < 40))
        axes[-1].locator_params(axis="x", integer=True)
        finish(axes[-1], "Residual history", "iteration", "residual")
    return figure


def _fields(result: Result) -> dict[str, MeshVector]:
    if (x := drawable(result.solution)) is None:
        return {}
    fields, found = {"Solution": x}, result.multipliers
    multiplier = next((m for m in (found if isinstance(found, tuple) else [found]) if isinstance(m, MeshVector)), None)
    if multiplier is not None:
        # Nodal forces over nodal weights: the representer itself is smeared out in H¹.
        space = multiplier.space
        force = space.dual(multiplier)
        signs = np.sign(force) * (np.abs(force) > 1e-7 * np.abs(force).max())
        fields["Active set"] = space.vector(signs)
        fields["Multiplier, as a density"] = space.vector(force * np.abs(signs) / space._nodal_measure())
    for box in result._boxes[:1] if x is result.solution else ():
        touching = (x._data >= box._upper).astype(float) - (x._data <= box._lower)
        fields["Active set"] = x.space.vector(touching)
        if multiplier is not None and multiplier in x.space:  # the reactions at fixed nodes would dwarf the rest
            density = fields["Multiplier, as a density"]._data
            fields["Multiplier, as a density"] = x.space.vector(density * (box._lower < box._upper))
    return fields
