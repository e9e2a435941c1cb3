"""Meshes and functions in the formats of other programs."""
