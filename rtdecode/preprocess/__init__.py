"""Causal stages between a raw volume and the classifier."""
