"""For matrices that depend on time: new bases in each window. `loop.py` is the algorithm."""
