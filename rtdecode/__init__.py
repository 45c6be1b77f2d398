"""All that runs during a scan."""
