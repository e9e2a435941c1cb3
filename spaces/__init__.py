"""Hilbert-space geometry: vectors, spaces, operators and sets. Nothing here knows of meshes."""
