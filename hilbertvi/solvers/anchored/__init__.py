"""Methods that converge in norm to a chosen solution."""
