"""The default method on traffic networks, and on a folder of quadratic programmes beside PIQP alone.

`python benchmarks/linear_constraints.py [folder]`. The folder holds problems of the collection of Maros and Mészáros,
as .mat files with P, q, r, A, l and u, where the last rows of A are the identity.
"""

import runpy
import sys
import time
from pathlib import Path

import numpy as np
import piqp
import scipy.io
import scipy.sparse as sp
from _measure import finish, target

import hilbertvi as hv

Network = runpy.run_path(str(Path(__file__).parents[1] / "tests/networks.py"))["Network"]


def read(path):
    data = scipy.io.loadmat(path)
    P, A = (sp.csr_array(data[name]).astype(float) for name in "PA")
    q, low, high = (data[name].ravel().astype(float) for name in "qlu")
    low[low <= -1e20], high[high >= 1e20] = -np.inf, np.inf
    return P, q, A, low, high


def ours(P, q, A, low, high):
    n = len(q)
    H, Y = hv.Euclidean(n), hv.Euclidean(A.shape[0] - n)
    rows = hv.Preimage(hv.MatrixOperator(H, Y, action=A[:-n]), hv.Box(Y, low[:-n], high[:-n]))
    F = hv.MatrixOperator(H, H, form=P) + H.vector(q)
    result = hv.solve(hv.VariationalInequality(F, hv.Intersection(hv.Box(H, low[-n:], high[-n:]), rows)))
    return result.solution.coefficients, result.converged


def peer(P, q, A, low, high):
    n, solver = len(q), piqp.SparseSolver()
    rows, equal = sp.csr_matrix(A[:-n]), (low == high)[:-n]
    ranges = rows[~equal].tocsc(), low[:-n][~equal], high[:-n][~equal]
    solver.setup(sp.csc_matrix(P), q, rows[equal].tocsc(), low[:-n][equal], *ranges, low[-n:], high[-n:])
    solver.solve()
    return solver.result.x


def timed(solver, data):
    began = time.perf_counter()
    return solver(*data), time.perf_counter() - began


def compare(folder):
    unsolved, false, seconds = [], [], np.zeros(2)
    for path in sorted(Path(folder).glob("*.mat")):
        P, q, A, low, high = data = read(path)
        ((x, converged), own), (reference, other) = timed(ours, data), timed(peer, data)
        objective, least = (v @ (P @ v) / 2 + q @ v for v in (x, reference))
        violation = (np.maximum(low - A @ x, A @ x - high) / (1 + abs(A) @ abs(x))).max()
        right = objective - least <= 1e-6 * max(1, abs(least)) and violation <= 1e-6
        seconds += own, other
        if not (right and converged):
            (false if converged else unsolved).append(path.stem)
    target(f"falsely converged {false}", len(false), 0)
    target(f"not solved {unsolved}", len(unsolved), 1)
    target(f"our {seconds[0]:.2f} s over PIQP's", seconds[0] / seconds[1], 5)


if __name__ == "__main__":
    network = Network(5, seed=0)
    for with_derivative in (True, False):
        result = hv.solve(network.problem(with_derivative))
        label = f"traffic {'with' if with_derivative else 'without'} a derivative"
        gap = abs(network.relative_gap(result.solution))
        target(f"{label}, {result.iterations} iterations in {result.seconds:.1f} s: relative gap", gap, 1e-8)
    if sys.argv[1:]:
        compare(sys.argv[1])
    finish()
