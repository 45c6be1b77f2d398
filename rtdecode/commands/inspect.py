"""`rtdecode inspect`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from rtdecode.commands.options import JsonOption, ProtocolOption, TrOption


def inspect(
    path: Annotated[
        Path, typer.Argument(metavar="PATH", help="Scanner folder or file, run, record or model.")
    ],
    tr: TrOption = None,
    protocol: ProtocolOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say what a folder, run, record or model holds, and why any file is skipped."""
    from protocols.protocol_file import load_protocol, override
    from rtdecode.inspection.facts import describe
    from rtdecode.inspection.text import as_text

    facts = describe(path, override(load_protocol(protocol), scanner={"tr_s": tr}))
    print(json.dumps(facts) if as_json else as_text(facts))
