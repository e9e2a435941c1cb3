"""A block on another, each with its own grid, and the rows of the conditions that keep them apart."""

import numpy as np
import scipy.sparse as sp

import hilbertvi as hv

GAP = 1e-3


def stacked(dim, below, above):
    """The unit cube with `below` cells along an edge, and over it one with `above`."""
    grid, unit = (hv.rectangle_mesh if dim == 2 else hv.box_mesh), [(0, 1)] * (dim - 1)
    a, b = grid(below), grid(above, [*unit, (1 + GAP, 2 + GAP)])
    return hv.Mesh(np.vstack([a.points, b.points]), np.vstack([a.cells, b.cells + len(a.points)]))


def hats(cells, points):
    """The values of a face's hat functions, in columns. In 3D they are products of those on a line."""
    left = np.minimum((points * cells).astype(int), cells - 1)
    part, rows = points * cells - left, np.arange(len(points))
    values = sp.csr_array((np.r_[1 - part, part], (np.r_[rows, rows], np.r_[left, left + 1])), (len(points), cells + 1))
    values.data[np.abs(values.data) < 1e-12] = 0
    values.eliminate_zeros()
    return values


def couplings(kind, slave, master):
    """D and M along one edge, in the condition on D·slave − M·master."""
    nodes = np.linspace(0, 1, slave + 1)
    if kind == "nodes":
        return hats(slave, nodes), hats(master, nodes)
    ends = np.unique(np.r_[nodes, np.linspace(0, 1, master + 1)].round(13))
    points = (ends[:-1, None] + np.outer(np.diff(ends), 0.5 + np.array([-1, 1]) / 12**0.5)).ravel()
    tests = hats(slave, points)
    if kind == "dual mortar":
        tests.data = 3 * tests.data - 1
    tests = tests.T @ sp.diags_array(np.diff(ends).repeat(2) / 2)
    D = sp.diags_array(tests.sum(axis=1)) if kind == "dual mortar" else tests @ hats(slave, points)
    return D, tests @ hats(master, points)


def apart(V, kind, below, above, gap=lambda x: GAP + 0 * x[0]):
    """The upper block is the slave. Returns the set, and the weight of each row."""
    dim, points = V.mesh.dim, V.mesh.points
    master, slave = (np.flatnonzero(np.abs(points[:, -1] - height) < 1e-9) for height in (1, 1 + GAP))
    D, M = (A if dim == 2 else sp.kron(A, A) for A in couplings(kind, above, below))
    vertical = sp.eye_array(len(points), V.dim, k=(dim - 1) * len(points), format="csr")
    Y = hv.Euclidean(len(slave))
    B = hv.MatrixOperator(V, Y, action=M @ vertical[master] - D @ vertical[slave])
    return hv.Preimage(B, hv.Box(Y, upper=D @ gap(points[slave].T))), D @ np.ones(len(slave))


def at(axis, value):
    return lambda x: np.abs(x[axis] - value) < 1e-9


def curved(x):
    """A gap that closes only near one corner."""
    return GAP + 0.03 * (x[:-1] ** 2).sum(axis=0)


def flat(x):
    return GAP + 0 * x[0]


def pressed(dim, below, above, kind="nodes", gap=flat, floats=False, poisson=0.3):
    """The top is moved down by 0.011. If the upper block `floats`, it is pushed with a pressure of 5 instead."""
    V = hv.H1(stacked(dim, below, above), components=dim)
    F, fixed = _on_top(V, 2 + GAP, floats, poisson)
    box = hv.Box(V, fixed={at(-1, 0): [0] * dim, **fixed})
    return hv.VariationalInequality(F, hv.Intersection(box, apart(V, kind, below, above, gap)[0]))


def on_a_plane(dim, cells, gap=flat, floats=False):
    """One body of the same shape as the two, on a rigid plane."""
    grid = hv.rectangle_mesh if dim == 2 else hv.box_mesh
    V = hv.H1(grid([cells] * (dim - 1) + [2 * cells], [(0, 1)] * (dim - 1) + [(0, 2)]), components=dim)
    F, fixed = _on_top(V, 2, floats, 0.3)
    return hv.VariationalInequality(F, hv.Contact(V, "bottom" if dim == 2 else "front", gap, fixed=fixed))


def _on_top(V, height, floats, poisson):
    dim, F = V.mesh.dim, hv.Elasticity(V, 1e3, poisson)
    if not floats:
        return F, {at(-1, height): [0] * (dim - 1) + [-0.011]}
    rollers = {at(axis, 0): [0 if k == axis else None for k in range(dim)] for axis in range(dim - 1)}
    return F - V.load([0] * (dim - 1) + [-5], on=at(-1, height)), rollers
