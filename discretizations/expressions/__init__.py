"""Functions as graphs of operations, which can be run on arrays, differentiated and enclosed."""
