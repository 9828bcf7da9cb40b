"""The large bases for coefficients that depend on time, which are built anew in each window."""
