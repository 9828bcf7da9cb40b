"""pdse's own sparse factorization, whose solves take a thin block in one pass over the factors."""
