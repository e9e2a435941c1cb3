"""Pictures of functions on meshes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from hilbertvi.discretizations.functions import Sites, vector_values
from hilbertvi.spaces.space import Vector


def draw(x: Vector, ax: Any = None, **style: Any) -> Any:
    if ax is None:
        ax = plt.subplots(layout="constrained")[1]
    mesh = x.space.mesh
    count = 2 if x.space.degree < 2 else int(np.clip(2000 // mesh.num_cells, x.space.degree + 1, 60))
    reference = np.linspace(0, 1, count)[:, None]
    abscissae = Sites(mesh, mesh._order, reference).points.reshape(-1, count)
    values = vector_values(x, mesh._order, reference)
    gaps = count * (np.flatnonzero(abscissae[:-1, -1] != abscissae[1:, 0]) + 1)
    ax.plot(*(np.insert(a.ravel(), gaps, np.nan) for a in (abscissae, values)), **style)
    if not ax.get_xlabel():
        ax.set_xlabel("x")
    return ax
