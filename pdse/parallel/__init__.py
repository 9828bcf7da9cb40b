"""The only importer of mpi4py, petsc4py and slepc4py. Nothing starts until it is used."""
