"""The `[reactivation]` table of a protocol file."""

from protocols.settings.section import Section


class ReactivationSettings(Section):
    """The null distribution that gives each decision a p-value."""
