"""`rtdecode`, with the moment noted at which each volume leaves each stage.

The first argument is a file for those moments. With `floor FOLDER ADDRESS` it is instead the
least that any service must do: wake up, read the file's bytes, and send one message.
"""

import atexit
import json
import sys
import time
from pathlib import Path

import msgpack
import zmq


def floor(folder, address):
    from rtdecode.sources.folder.file_events import Inotify

    events, poller = Inotify(), zmq.Poller()
    events.watch(folder)
    poller.register(events.descriptors()[0], zmq.POLLIN)
    socket = zmq.Context().socket(zmq.PUB)
    socket.bind(address)
    while True:
        if not poller.poll(500):
            socket.send_multipart([b"heartbeat", b"\x80"])
        for event in events.take():
            socket.send_multipart([b"decision", msgpack.packb(len(Path(event.path).read_bytes()))])


def timed(stamps_path):
    from rtdecode import cli
    from rtdecode.engine import Engine
    from rtdecode.preprocess.screen import Screen
    from rtdecode.service.operator.terminal import Terminal
    from rtdecode.sources.feed import FeedSource
    from rtdecode.volumes.assembler import Assembler

    stamps = []

    def note(owner, method, before=None, after=None):
        original = getattr(owner, method)

        def wrapper(*args, **kwargs):
            if before:
                stamps.append((before, time.perf_counter()))
            result = original(*args, **kwargs)
            if after:
                stamps.append((after, time.perf_counter()))
            return result

        setattr(owner, method, wrapper)

    note(Assembler, "add", before="wake")
    note(FeedSource, "_take", before="wake")
    note(Screen, "step", before="read", after="align")
    note(Engine, "step", after="decode")
    note(Terminal, "show", before="send")
    atexit.register(lambda: Path(stamps_path).write_text(json.dumps(stamps)))
    cli.main()


if __name__ == "__main__":
    if sys.argv[1] == "floor":
        floor(*sys.argv[2:])
    else:
        timed(sys.argv.pop(1))
