"""What the service, the scanner side and the stimulus program agree on."""

from typing import TYPE_CHECKING

from protocols.exports import on_first_use

if TYPE_CHECKING:
    from protocols.client import Client
    from protocols.errors import InputError, InputWarning
    from protocols.events import Event, read_events
    from protocols.feed_sender import FeedSender
    from protocols.markers import Marker
    from protocols.protocol_file import load_protocol
    from protocols.settings import Protocol

__all__ = [
    "Client",
    "Event",
    "FeedSender",
    "InputError",
    "InputWarning",
    "Marker",
    "Protocol",
    "load_protocol",
    "read_events",
]

__getattr__ = on_first_use(
    __name__,
    {
        "Client": "client",
        "Event": "events",
        "FeedSender": "feed_sender",
        "InputError": "errors",
        "InputWarning": "errors",
        "Marker": "markers",
        "Protocol": "settings",
        "load_protocol": "protocol_file",
        "read_events": "events",
    },
)
