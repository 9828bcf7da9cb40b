"""Riccati's equation: Lyapunov's with the quadratic term -M X P W P^T X M^T."""
