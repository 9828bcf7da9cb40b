"""Steady states whose residual is no thin block: with further terms, or in discrete time."""
