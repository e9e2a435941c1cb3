"""Meshes of simplices: their points, parts, topology and refinement."""
