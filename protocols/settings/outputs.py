"""The `[outputs]` table of a protocol file."""

from protocols.settings.section import Section


class OutputSettings(Section):
    """Where feedback is sent, besides the ZeroMQ socket."""
