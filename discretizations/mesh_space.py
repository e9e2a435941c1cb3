"""The import path that the first release documents."""

from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace

__all__ = ["MeshSpace"]
