"""From a decision to what the participant is shown."""
