"""Pictures of meshes and of functions on them."""
