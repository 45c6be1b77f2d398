import os
import socket
import subprocess
import sys
from contextlib import closing

import psutil
import pytest
from pydantic import ValidationError

from protocols.errors import InputError
from protocols.settings.outputs import Endpoint, OutputSettings
from rtdecode.outputs.process import running_outputs
from tests.outputs.peers import (
    WAIT_S,
    Publisher,
    address_of,
    decision,
    free_address,
    read_until,
    receiver,
)
from tests.support.waiting import wait_until

PARENT = """
import sys
from protocols.settings.outputs import OutputSettings
from rtdecode.outputs.process import running_outputs
with running_outputs(OutputSettings(pyneal=sys.argv[1]), *sys.argv[2:]) as outputs:
    print(outputs.pid, flush=True)
    input()
"""


@pytest.fixture
def service():
    with closing(Publisher()) as publisher:
        yield publisher


def test_no_output_means_no_process(service):
    with running_outputs(OutputSettings(), service.publish, service.control) as outputs:
        assert (outputs.pid, outputs.notices()) == (None, [])


def test_a_busy_port_is_one_clear_message(service, capfd):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        settings = OutputSettings(websocket=free_address(), pyneal=address_of(holder))
        with (
            pytest.raises(InputError, match=f'pyneal = "{settings.pyneal}": the port is in use'),
            running_outputs(settings, service.publish, service.control),
        ):
            pass
    assert capfd.readouterr().err == ""


def test_a_death_is_an_alarm_and_a_restart_and_the_last_messages_get_out(service):
    with receiver() as udp:
        port = free_address()
        settings = OutputSettings(udp=address_of(udp), pyneal=port, pyneal_length_header=True)
        with running_outputs(settings, service.publish, service.control) as outputs:
            psutil.Process(outputs.pid).kill()
            notices = []
            wait_until(lambda: notices.extend(outputs.notices()) or len(notices) == 2)
            assert [(n.code, n.alarm) for n in notices] == [
                ("outputs_stopped", True),
                ("outputs_restarted", False),
            ]
            with socket.create_connection(Endpoint.parse(port), WAIT_S) as early_pyneal:
                early_pyneal.sendall(b"0000")
                assert early_pyneal.makefile("rb").read() == b'22\n{"foundResults":false}'
            last = service.send(decision(0))
        assert read_until(udp, last) == [last]
        assert outputs.notices() == []
        assert not psutil.pid_exists(outputs.pid)


def test_the_process_is_modest_and_dies_with_a_killed_service(service):
    port = free_address()
    command = [sys.executable, "-c", PARENT, port, service.publish, service.control]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        if os.name == "posix":
            assert child.nice() == min(psutil.Process().nice() + 5, 19)
        parent.kill()

        def gone():
            try:
                return child.status() == psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return True

        wait_until(gone)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"udp": "5580"}, "HOST:PORT"),
        ({"udp": "localhost:70000"}, "HOST:PORT"),
        ({"udp": "localhost:5580", "markers": "udp://127.0.0.1:5580"}, "port of its own"),
    ],
)
def test_settings_that_are_refused(table, words):
    with pytest.raises(ValidationError, match=words):
        OutputSettings(**table)
