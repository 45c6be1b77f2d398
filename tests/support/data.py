"""Finds the real data, which is not part of the repository."""

import os
from pathlib import Path

VARIABLE = "RTDECODE_TEST_DATA"


def find(name):
    """The folder `haxby`, `living`, `rapid`, `scanner` or `oracles`, or None."""
    if not os.environ.get(VARIABLE):
        return None
    root = Path(os.environ[VARIABLE]).resolve()
    return next(
        (p for p in (root / "data" / name, root / name, root.parent / name) if p.is_dir()), None
    )
