"""Periodic states of time-dependent matrices and of Riccati's equation."""
