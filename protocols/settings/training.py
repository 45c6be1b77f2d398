"""The `[training]` table of a protocol file."""

from protocols.settings.section import Section


class TrainingSettings(Section):
    """What is learned from the localizer runs."""
