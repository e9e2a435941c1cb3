channels:
  - conda-forge
dependencies:
  - python=3.11
  - petsc4py
  - mpich
  - libblas=*=*openblas  # as in NumPy's wheels
  - pip
  - pip: [piqp, clarabel, osqp, scikit-fem, odl, rol-python, pyamg, numba, meshio, matplotlib, tqdm, loky, fenics-basix, fenics-ufl, scipy, casadi, cvxopt, gmsh]
