"""The arithmetic of bounds on the distance to the solution of an undiscretised problem."""
