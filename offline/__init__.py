"""All that runs before or after a scan."""
