"""Hashes that tell whether two pieces of code compute the same."""
