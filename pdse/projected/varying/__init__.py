"""The small equation of coefficients that depend on time, which is solved window by window."""
