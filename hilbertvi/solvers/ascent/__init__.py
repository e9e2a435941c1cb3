"""Methods that maximise a convex function."""
