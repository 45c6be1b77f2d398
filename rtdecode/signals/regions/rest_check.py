"""Whether a schedule gives a region's baseline the rest that it needs."""

from collections.abc import Sequence
from difflib import get_close_matches

from protocols.errors import warn
from protocols.settings import Protocol
from protocols.settings.feedback import FeedbackSettings
from protocols.tables.events import Event
from protocols.text.reading import quoted
from rtdecode.signals.regions.signal_change import SETTLE_S, STALE_S


def rest_advice(settings: FeedbackSettings) -> str:
    """What counts as rest, as the end of a warning."""
    return (
        f"Rest is over {SETTLE_S:g} s outside blocks, or in blocks with one of [feedback] "
        f"rest_labels ({', '.join(settings.rest_labels)})."
    )


def misspelt_rest(label: str, settings: FeedbackSettings) -> str | None:
    """The label of rest that this one nearly is."""
    known = {name.casefold(): name for name in settings.rest_labels}
    near = get_close_matches(label.casefold(), known, 1, 0.8)
    return known[near[0]] if near and not settings.is_rest(label) else None


def check_rest(events: Sequence[Event], protocol: Protocol, source: object) -> None:
    """Warn of rest that would be taken for a task, since drift would then read as activity."""
    settings = protocol.feedback
    if settings.signal not in ("region", "pattern"):
        return
    for label in sorted({event.label for event in events}):
        if meant := misspelt_rest(label, settings):
            warn(
                f"{source}: the label {quoted(label)} counts as a task. If it is rest, write "
                f"{quoted(meant)}, or add it to [feedback] rest_labels."
            )
            return
    since_s = end_s = 0.0
    for event in sorted(event for event in events if not settings.is_rest(event.label)):
        if event.onset_s > end_s + SETTLE_S:
            since_s = event.onset_s
        elif event.onset_s > since_s + STALE_S:
            warn(
                f"{source} has no rest from {since_s:g} to {event.onset_s:g} s, so drift will "
                f"look like activity. {rest_advice(settings)}"
            )
            return
        end_s = max(end_s, event.onset_s + event.duration_s)
