# For the PETSc and FEniCSx adapters: `make test-mpi`.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - fenics-dolfinx>=0.9
  - petsc4py>=3.18
  - mpich
  - mpi4py
  - scipy>=1.16
  - pyamg
  - numba
  - matplotlib-base
  - tqdm
  - loky
  - pytest
  - pip
  - pip:
      - piqp
