"""What the service, the scanner side and the stimulus program agree on."""
