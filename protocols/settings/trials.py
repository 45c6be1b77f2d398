"""The `[trials]` table of a protocol file."""

from protocols.settings.section import Section


class TrialSettings(Section):
    """Single-trial decoding."""
