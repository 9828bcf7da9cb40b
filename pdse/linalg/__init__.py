"""Distributed operators and blocks of vectors."""
