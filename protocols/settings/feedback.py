"""The `[feedback]` table of a protocol file."""

from protocols.settings.section import Section


class FeedbackSettings(Section):
    """What the participant is shown."""
