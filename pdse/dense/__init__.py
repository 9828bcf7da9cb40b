"""Small dense work, free of MPI: Schur forms, flows, Radau steps, fits and truncation."""
