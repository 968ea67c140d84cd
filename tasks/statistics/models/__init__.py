"""Likelihoods, and fitting them."""
