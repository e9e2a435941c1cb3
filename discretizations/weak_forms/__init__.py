"""Forms in UFL. UFL differentiates them, and this package evaluates the results with NumPy."""
