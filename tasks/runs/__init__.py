"""Whole runs: writing, repeating and comparing them."""
