"""The small dense equation that rank 0 solves. NumPy and SciPy only."""
