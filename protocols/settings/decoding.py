"""The `[decoding]` table of a protocol file."""

from protocols.settings.section import Section


class DecodingSettings(Section):
    """When a decision is trusted."""
