"""Stands in for the scanner and the participant."""
