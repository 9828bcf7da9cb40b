"""The equations: their terms, their projections, and whether they have a solution."""
