"""Methods that need only values of F and projections."""
