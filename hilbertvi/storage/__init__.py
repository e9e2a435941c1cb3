"""The library's own file formats."""
