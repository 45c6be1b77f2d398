"""Keeps to one echo and one stream, as the scanner settings say."""

from protocols.settings.scanner import ScannerSettings
from rtdecode.volumes.errors import OtherStream


def require_echo(echo: int, settings: ScannerSettings) -> None:
    """Skip every echo but the chosen one."""
    if echo != settings.echo:
        raise OtherStream(f"it is echo {echo}, and the [scanner] setting is echo = {settings.echo}")


def require_stream(motion_corrected: bool, settings: ScannerSettings) -> None:
    """Skip the raw or the motion-corrected copy, whichever was not chosen."""
    if motion_corrected and settings.stream == "raw":
        raise OtherStream(
            "it is the scanner's motion-corrected copy; to read that instead of the raw one, "
            'set stream = "moco" under [scanner]'
        )
    if not motion_corrected and settings.stream == "moco":
        raise OtherStream('it is the raw copy, and the [scanner] setting is stream = "moco"')
