"""`rtdecode demo`: the whole loop, on a synthetic participant."""
