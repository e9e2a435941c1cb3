"""The work of enclosing data, as the mesh grows. It is counted in the regions that are enclosed."""

import numpy as np
from _measure import finish, target

import hilbertvi as hv
from hilbertvi.discretizations.expressions.enclosing import Enclosing

CENTRE = 0.4137, 0.5291
CASES = {
    "a smooth load in 2D": (hv.rectangle_mesh, (64, 1024), lambda x: np.sin(7 * x[0]) * np.exp(x[0] * x[1])),
    "a needle of width 1e-5 in 2D": (
        hv.rectangle_mesh,
        (64, 1024),
        lambda x: np.exp(-((x[0] - CENTRE[0]) ** 2 + (x[1] - CENTRE[1]) ** 2) / 1e-10),
    ),
    "a needle of width 1e-10 and a jump in 1D": (
        hv.interval_mesh,
        (2**12, 2**20),
        lambda t: np.exp(-(((t - CENTRE[0]) / 1e-10) ** 2)) * 1e10 + (t > CENTRE[1]),
    ),
    "a curved jump in 2D": (
        hv.rectangle_mesh,
        (64, 1024),
        lambda x: np.hypot(x[0] - CENTRE[0], x[1] - CENTRE[1]) < 0.3,
    ),
}


def regions_enclosed(mesh, f):
    counts, enclose = [], Enclosing.__init__

    def counted(self, program, inputs, *others, **options):
        counts.append(len(next(iter(inputs.values())).low))
        enclose(self, program, inputs, *others, **options)

    Enclosing.__init__ = counted
    try:
        hv.H1(mesh).load(f)
    finally:
        Enclosing.__init__ = enclose
    return sum(counts)


if __name__ == "__main__":
    for name, (grid, sizes, f) in CASES.items():
        few, many = (regions_enclosed(grid(cells), f) for cells in sizes)
        # A jump passes through ever more cells, each of which must be cut.
        most = 16 if "curved" in name else 2
        target(f"{name}: {many:,} regions on 256 times the cells, over {few:,}", many / few, most)
    finish()
