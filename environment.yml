# For the PETSc and FEniCSx adapters: `make test-mpi`.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - fenics-dolfinx
  - petsc4py
  - mpich
  - mpi4py
  - scipy>=1.16
  - pyamg
  - meshio
  - matplotlib-base
  - tqdm
  - pytest
  - pip
