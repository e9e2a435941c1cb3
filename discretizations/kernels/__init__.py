"""Kernels on a line that are smooth away from the diagonal, at near-linear cost."""
