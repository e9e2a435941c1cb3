"""Solvers of arrays for quadratic programmes and affine inequalities: on boxes, polyhedra and cones."""
