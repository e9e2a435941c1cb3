"""Problems that worker processes can import."""

import os

import numpy as np

import hilbertvi as hv


def nearest(mesh, slope=1.0):
    H = hv.L2(mesh)
    return hv.VariationalInequality(hv.Identity(H) - slope * H.project(np.positive), H)


def fatal_on_eight_cells(mesh):
    if mesh.num_cells == 8:
        os._exit(1)
    return nearest(mesh)


def failing_on_eight_cells(mesh):
    return nearest(mesh, 1 / (mesh.num_cells != 8))
