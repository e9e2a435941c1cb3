"""Functions of time with values in a space on a mesh."""
