"""A task that speaks Turbo-BrainVoyager's protocol, and a server with a run to ask about."""

import asyncio
import socket
import struct
import threading
from contextlib import ExitStack, closing, contextmanager
from itertools import count

import numpy as np

from protocols import Protocol
from protocols.settings.outputs import Endpoint, OutputSettings
from protocols.wire.messages import completed, stamped
from protocols.wire.quantities import of_regions
from rtdecode.outputs.tbv import server
from rtdecode.record.writer import RecordWriter
from rtdecode.service.run.setup import Setup
from tests.outputs.peers import WAIT_S, decision, free_address
from tests.support.waiting import wait_until

REGIONS = ("a", "b", "c")


class WrongRequestError(Exception):
    pass


class Task:
    """Reads replies as the clients in Python and C++ do."""

    def __init__(self, address):
        self.socket = socket.create_connection(Endpoint.parse(address), WAIT_S)
        self._stream = self.socket.makefile("rb")

    def close(self):
        self._stream.close()
        self.socket.close()

    def read(self):
        data = self._stream.read(struct.unpack(">q", self._stream.read(8))[0])
        if data[4:].startswith(b"Wrong request!\0"):
            assert struct.unpack(">I", data[19:23]) == (len(data[23:]),)
            raise WrongRequestError(data[23:-1].decode())
        return data

    def ask(self, name, *arguments, kind="f"):
        self.socket.sendall(sent := request(name, *arguments))
        reply, body = self.read(), sent[8:]
        assert reply.startswith(body)
        return np.frombuffer(reply[len(body) :], f">{kind}4").tolist()

    def count(self, name, *arguments):
        (number,) = self.ask(f"tGet{name}", *arguments, kind="i")
        return number

    def event(self):
        data = self.read()
        return data[4:-5].decode(), struct.unpack(">i", data[-4:])[0]


def request(name, *arguments):
    body = struct.pack(
        f">I{len(name) + 1}s{len(arguments)}i", len(name) + 1, name.encode(), *arguments
    )
    return struct.pack(">q", len(body)) + body


class Lab:
    """The output on a thread of this process, with a stand-in for the service."""

    def __init__(self, out, loop, stack, **settings):
        self.out, self.address, self.reports, self.log = out, free_address(), [], []
        self._loop, self._stack, self._runs = loop, stack, count(1)
        self.setup = {"tr_s": 60.0, "classes": ["visage é", "house"]}
        self.setup["quantities"] = [q.declaration() for q in of_regions(REGIONS)]
        self.output = server.TbvOutput(
            self.address, OutputSettings(**settings), self._ask, self.reports.append
        )
        asyncio.run_coroutine_threadsafe(self.output.start(), loop).result()

    async def _ask(self, fields):
        if fields["request"] == "status":
            return {"ok": True, "out": str(self.out), "planned_s": 600.0, **self.setup}
        return {"ok": True, "messages": self.log[fields["seq"] :][: fields["count"]]}

    def call(self, function, *arguments):
        async def call():
            function(*arguments)

        asyncio.run_coroutine_threadsafe(call(), self._loop).result()

    def task(self):
        return self._stack.enter_context(closing(Task(self.address)))

    def start(self, events=(), feedback=None, heard=True, **fields):
        self.run, self.log = f"run-{next(self._runs):03}", []
        setup = Setup(None, Protocol(feedback=feedback or {}), tuple(events), None)
        facts = {"series": None, "started_at": 0, "tr_s": 60.0, "yoked_index": 0}
        RecordWriter(self.out / self.run, setup.manifest(self.run, "feed", **facts)).close()
        table = [{"onset": e.onset_s, "duration": e.duration_s, "label": e.label} for e in events]
        self.send({"type": "run_start", **self.setup, "events": table, **fields}, heard)

    def send(self, message, heard=True):
        self.log.append(stamped(completed(message), self.run, len(self.log)))
        if heard:
            self.call(self.output.send, self.log[-1])

    def decide(self, means=(500, 600, 700), percent=None, value=0.75, heard=True):
        volume = sum(message["type"] == "decision" for message in self.log)
        found = [{"mean": mean, "percent": percent} for mean in means or [None] * 3]
        message = decision(volume, value) | {"regions": dict(zip(REGIONS, found, strict=True))}
        self.send(
            message if means else message | {"status": "motion", "probabilities": None}, heard
        )

    def end(self):
        self.send({"type": "run_end", "reason": "operator"})


@contextmanager
def running_lab(out, **settings):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        with ExitStack() as stack:
            yield (lab := Lab(out, loop, stack, **settings))
        lab.call(lab.output.close)
        wait_until(lambda: not asyncio.all_tasks(loop))
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
