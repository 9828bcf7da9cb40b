"""The projected Riccati equation, and the solvers that only it needs."""
