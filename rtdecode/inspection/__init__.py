"""What `rtdecode inspect` finds out, and how it says it."""
