"""Operators and functionals that are given by forms, and operators between spaces on meshes."""
