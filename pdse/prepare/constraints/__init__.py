"""Recognising a descriptor system, and reducing it to its differential unknowns."""
