"""Other libraries' objects as spaces and operators. Import the one you need: `scipy`, `skfem`, `petsc` or `dolfinx`."""
