"""The example programs, against the real service."""

import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest

from protocols.feed_sender import FeedSender
from protocols.settings.outputs import Endpoint
from simulator.designs import blocks
from tests.outputs.peers import WAIT_S, free_address
from tests.support.browser import chromium
from tests.support.service import Service

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.fixture(scope="module")
def lab(trained, tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    addresses = {name: free_address(socket.SOCK_DGRAM) for name in ("udp", "markers")}
    addresses["websocket"] = free_address()
    lines = [f'{name} = "{address}"' for name, address in addresses.items()]
    (folder / "p.toml").write_text("\n".join(["[outputs]", *lines]))
    ports = {name: str(Endpoint.parse(address).port) for name, address in addresses.items()}
    volumes = list(trained.participant.start_run(60).volumes(blocks(trained.model.classes), 22))
    with Service(trained.model_path, folder / "out", "--protocol", folder / "p.toml") as service:
        yield SimpleNamespace(service=service, volumes=volumes, **ports)


@pytest.fixture
def stack():
    with ExitStack() as exits:
        yield exits


@pytest.fixture
def scanner(lab, stack):
    """`scanner(stop)` sends the volumes before `stop`, and gives the last one's decision."""
    sender = FeedSender(lab.service.feed)
    stack.callback(sender.close)
    sent = iter(enumerate(lab.volumes))

    def scan(stop):
        for number, volume in sent:
            sender.send(volume.data, volume.affine, tr_s=volume.tr_s)
            decision = lab.service.next("decision", volume=number)
            if number == stop - 1:
                break
        if stop == len(lab.volumes):
            sender.end()
            lab.service.next("run_end")
        return decision

    lab.service.received.clear()
    return scan


def start(stack, name, *arguments):
    command = [sys.executable, EXAMPLES / name, *arguments]
    task = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    stack.callback(task.kill)
    assert task.stdout.readline() == "Ready for the scan.\n"
    return task


def shown(lab):
    decisions = (m for m in lab.service.received if m["type"] == "decision")
    return {m["volume"]: v for m in decisions if (v := m["feedback"]["value"]) is not None}


def test_the_zeromq_task(lab, stack, scanner):
    task = start(stack, "zeromq_task.py", lab.service.publish, lab.service.control)
    scanner(22)
    bars = {int(line.split()[0]): line.count("#") for line in task.stdout}
    assert task.wait(WAIT_S) == 0
    assert len(bars) >= 8
    assert bars == {volume: round(20 * value) for volume, value in shown(lab).items()}


def test_the_udp_task(lab, stack, scanner):
    task = start(stack, "udp_task.py", lab.udp, lab.markers)
    scanner(1)
    assert "Marker taken.\n" in task.stdout
    scanner(22)
    printed = {int(v): float(value) for v, value in map(str.split, task.stdout) if value != "None"}
    assert task.wait(WAIT_S) == 0
    assert len(printed) == 8
    assert printed == shown(lab)


def test_the_browser_task(lab, stack, scanner):
    pages = ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=EXAMPLES)
    )
    stack.enter_context(pages)
    threading.Thread(target=pages.serve_forever, daemon=True).start()
    stack.callback(pages.shutdown)
    page = stack.enter_context(chromium()).new_page()
    replies = []
    page.on("websocket", lambda opened: opened.on("framereceived", replies.append))

    def wait_for_replies(count):
        while sum('"type":"reply"' in frame for frame in replies) < count:
            page.wait_for_timeout(10)  # Playwright hands events over only inside its own calls.

    page.goto(f"http://127.0.0.1:{pages.server_port}/browser_task.html?port={lab.websocket}")
    page.get_by_text("Waiting for the scanner").wait_for()
    scanner(1)
    wait_for_replies(6)
    value = scanner(12)["feedback"]["value"]
    page.wait_for_function(
        "scale => !disc.hidden && Math.abs(disc.style.scale - scale) < 1e-5",
        arg=0.05 + 0.95 * value,
    )
    assert page.text_content("#cue") == "face"
    page.keyboard.press("Space")
    wait_for_replies(7)
    assert scanner(13)["feedback"]["paused"]
    page.get_by_text("Paused").wait_for()
    assert page.is_hidden("#disc")
    scanner(22)
    page.get_by_text("Done").wait_for()
    lab.service.client.request("resume")
