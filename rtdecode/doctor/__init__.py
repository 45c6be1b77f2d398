"""Checks of a machine before a scan."""
