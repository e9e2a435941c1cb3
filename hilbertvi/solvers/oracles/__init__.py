"""Ways for `FSPA` to choose the point at which it cuts."""

from hilbertvi.solvers.oracles.cut_pool import CutPool
from hilbertvi.solvers.oracles.forward import Candidates, Forward, RelaxedProjection
from hilbertvi.solvers.oracles.level import Level
from hilbertvi.solvers.oracles.maximizing import Affine, Approximate, Exact

__all__ = ["Affine", "Approximate", "Candidates", "CutPool", "Exact", "Forward", "Level", "RelaxedProjection"]
