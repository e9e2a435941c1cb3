"""Reference elements, and the numbering of unknowns on a mesh."""
