"""Hached and Jbilou's method, for constant matrices. `loop.py` is the algorithm."""
