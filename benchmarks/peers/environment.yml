channels:
  - conda-forge
dependencies:
  - python=3.11
  - petsc4py
  - mpich
  - pip
  - pip: [piqp, clarabel, osqp, scikit-fem, odl, rol-python, pyamg, meshio, matplotlib, tqdm, fenics-basix, scipy]
