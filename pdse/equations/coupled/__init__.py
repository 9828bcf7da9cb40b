"""The equation with further terms N_k X P_k."""
