"""Functions, their values at quadrature points, and the integrals and matrices made from those."""
