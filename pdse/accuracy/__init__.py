"""Whether an answer is right: its true residual, its error estimate, the verdict and bounds."""
