"""Volumes, and a reader for each scanner format."""
