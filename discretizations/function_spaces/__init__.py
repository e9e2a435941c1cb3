"""The spaces of functions on a mesh, and their vectors."""
