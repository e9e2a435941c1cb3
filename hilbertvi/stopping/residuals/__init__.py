"""The residuals by which a run is judged. They are computed apart from the method."""
