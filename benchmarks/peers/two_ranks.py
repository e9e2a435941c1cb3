"""The speed-up on two ranks at 10⁶ unknowns, and the global reductions in an iteration. Needs `make test-mpi` first."""

import json
import os
import re
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]
BIN = ROOT / ".venv-mpi/bin"


def output(ranks, *arguments):
    paths = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    environment = {**os.environ, **paths, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [BIN / "mpiexec", "-n", str(ranks), BIN / "python", *arguments]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True).stdout


if __name__ == "__main__":
    for name, (*_, reductions) in json.loads(output(2, "tests/mpi/ranks.py", "methods")).items():
        print(f"{name.replace('True', '(lumped)').replace('False', '')}: {reductions:.0f} reductions in an iteration")
    reports = [output(ranks, "examples/mpi/obstacle.py", "1000") for ranks in (1, 2)]
    one, two = ([float(s) for s in re.search(r"(\S+) s in all, after (\S+)", text).groups()] for text in reports)
    print(*reports, f"speed-up: {one[0] / two[0]:.2f}, or {sum(one) / sum(two):.2f} with the meshes", sep="\n")
