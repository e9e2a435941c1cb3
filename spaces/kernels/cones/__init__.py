"""A primal-dual interior-point method for many small second-order cones."""
