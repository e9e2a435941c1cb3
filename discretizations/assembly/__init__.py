"""Functions on a mesh, quadrature that follows them, and the integrals, vectors and matrices made from forms."""
