"""Integral and Volterra operators, and the compression of their kernels."""
