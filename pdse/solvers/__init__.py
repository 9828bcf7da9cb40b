"""Sparse linear solves. `factory.py` is the way in, and every solve is checked."""
