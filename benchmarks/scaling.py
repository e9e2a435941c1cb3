"""Time and memory for each unknown in 1D, and the cost of the import."""

import compileall
import re
import statistics
import subprocess
import sys
from pathlib import Path

from _measure import finish, isolated, spread, target


def solved(cells):
    import hilbertvi as hv
    from hilbertvi.catalogue import PROBLEMS

    assert hv.solve(PROBLEMS["volterra"].build(hv.interval_mesh(cells))).converged


def seconds(cells):
    from _measure import least_seconds

    solved(16)
    return least_seconds(solved, cells, repeats=3 if cells < 10**7 else 1)


def python(program):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout


def import_ratio(needed):
    """Both parts are timed in one process, which a drift in the machine's speed affects alike."""
    program = f"from time import perf_counter as now; a = now(); import {needed}; b = now(); import hilbertvi"
    return statistics.median(float(python(f"{program}; print((now() - a) / (b - a))")) for _ in range(15))


if __name__ == "__main__":
    idle, costs = isolated(solved, 16)[2], []
    for cells in (10**3, 10**4, 10**5, 10**6, 10**7):
        time, peak = isolated(seconds, cells)[0], isolated(solved, cells)[2]
        costs.append((1e6 * time / cells, (peak - idle) * 2**30 / cells))
        print(f"       {cells:>10,} cells: {costs[-1][0]:.2f} µs and {costs[-1][1]:.0f} bytes for each")
    for name, values in zip(("time", "memory"), zip(*costs[2:], strict=True), strict=True):
        target(f"spread of the {name} for each unknown, from 10^5", spread(values), 2)
    # As pip does for the others: Python may be told not to write bytecode itself.
    for package in (".", "spaces", "discretizations"):
        compileall.compile_dir(Path(__file__).parents[1] / "hilbertvi" / package, quiet=1)
    listing = "import sys, hilbertvi; print(*sys.modules)"
    needed = ", ".join(
        module for module in python(listing).split() if re.fullmatch(r"(numpy|scipy)(\.[a-z]\w*){0,2}", module)
    )
    target("import, over that of the NumPy and SciPy modules it loads", import_ratio(needed), 1.3)
    finish()
