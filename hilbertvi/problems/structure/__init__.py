"""What a problem is made of: bounds at the nodes, sparse rows or cones, and an F with a sparse derivative."""
