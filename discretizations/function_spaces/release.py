"""Frees what a space has cached for solving, when it is kept only for the sake of its vectors."""

from __future__ import annotations

from hilbertvi.discretizations.function_spaces.h1 import H1


def release_solver(space: H1) -> None:
    """The factors or the coarse levels of the inner product's matrix. They are made again if they are needed."""
    if "metric" in vars(space):
        vars(space.metric).pop("solver", None)


def release_matrices(space: H1) -> None:
    """All that can be made again. That leaves the matrix of an inner product whose weights were functions."""
    release_solver(space)
    for own in space, space._whole or space:
        for name in "_stiffness", "mass_gram", "_on_cells", "layout", "nodes", "_owners":
            vars(own).pop(name, None)
        for name in "_own_pattern", "incidence":
            vars(own.dof_map).pop(name, None)
    if isinstance(space.product_weights, tuple):
        vars(space).pop("metric", None)
