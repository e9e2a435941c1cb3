"""Meshes, elements and quadrature, and the spaces and operators built on them."""
