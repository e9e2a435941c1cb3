"""The import path that the first release documents."""

from hilbertvi.discretizations.function_spaces.mesh_vector import MeshVector

__all__ = ["MeshVector"]
