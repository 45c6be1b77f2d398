"""`rtdecode inspect`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from rtdecode.commands import options


def inspect(
    path: Annotated[
        Path, typer.Argument(metavar="PATH", help="Scanner folder or file, run, record or model.")
    ],
    tr: options.TrOption = None,
    protocol: options.ProtocolOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Say what a folder, run, record or model holds, and why any file is skipped."""
    from rtdecode.inspection.facts import describe
    from rtdecode.inspection.text import as_text

    facts = describe(path, options.given_protocol(protocol, scanner={"tr_s": tr}))
    print(json.dumps(facts) if as_json else as_text(facts))
