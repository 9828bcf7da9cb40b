"""Files: matrices in, results and checkpoints in and out."""
