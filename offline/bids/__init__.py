"""Recorded runs as a BIDS data set."""
