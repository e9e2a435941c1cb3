"""Unstructured meshes with shuffled numbering. They are kept in results/, since Delaunay's method is slow."""

from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

HOLE = np.array([0.8, 0.8]), 0.1  # its centre and radius, in the unit square or cube


def jittered(n, dim=2, hole=False):
    """Points and cells from n + 1 points a side, each moved by up to 0.3 of their spacing."""
    file = Path(__file__).parents[2] / f"results/meshes/{n}-{dim}-{hole}.npz"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, *_made(n, dim, hole))
    with np.load(file) as arrays:
        return arrays["arr_0"], arrays["arr_1"]


def _made(n, dim, hole):
    rng, (centre, radius) = np.random.default_rng(n), HOLE
    points = np.indices([n + 1] * dim).reshape(dim, -1).T / n
    points += rng.uniform(-0.3, 0.3, points.shape) / n * ((points > 0) & (points < 1))
    if hole:
        angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * radius * n), endpoint=False)
        rim = centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])
        points = np.vstack([points[np.linalg.norm(points - centre, axis=1) > radius + 0.5 / n], rim])
    points = rng.permutation(points)
    # A bulge keeps the flat sides from giving flat cells.
    bulged = 0.5 + (points - 0.5) * (1 - 1e-3 * ((points - 0.5) ** 2).sum(axis=1, keepdims=True))
    cells = Delaunay(bulged).simplices
    keep = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-9 / n**dim
    if hole:
        keep &= np.linalg.norm(points[cells] - centre, axis=2).max(axis=1) > radius * (1 + 1e-9)
    return points, rng.permutation(cells[keep])
