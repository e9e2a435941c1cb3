"""When a run ends, whether it has converged, and what to tell the user."""
