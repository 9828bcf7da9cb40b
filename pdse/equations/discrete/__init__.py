"""Stein's and Riccati's equations of a model in discrete time."""
