"""The command line: the only part of pdse that prints, exits or handles signals."""
