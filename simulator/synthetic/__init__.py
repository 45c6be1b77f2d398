"""The parts of the synthetic participant: head, activity, noise and movement."""
