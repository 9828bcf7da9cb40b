name: pdse
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - petsc=*=real*
  - petsc4py>=3.22
  - slepc4py
  - openmpi
  - mpi4py>=4
  - numpy
  - scipy>=1.15
  - h5py
  - threadpoolctl>=3.5
  - pydantic>=2.6
  - tqdm
  - matplotlib-base
  # For development
  - pytest>=9
  - hypothesis
  - ruff
  - mypy
  - setuptools
  - pip
  - pip:
      - control
      - import-linter
      - meshio
      - scikit-fem  # the finite-element code of scripts/plate.py
