"""The demo's service and scanner, each a real `rtdecode` command in a process of its own."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from protocols.errors import InputError

_GRACE_S = 10.0


def free_ports(n: int) -> list[int]:
    """Loopback ports that nothing is using, so the demo can run beside a real service."""
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.socket()) for _ in range(n)]
        for probe in probes:
            probe.bind(("127.0.0.1", 0))
        return [probe.getsockname()[1] for probe in probes]


class Command:
    """A running subcommand, whose output goes to `NAME.log` in `folder`."""

    def __init__(self, folder: Path, name: str, *arguments: object) -> None:
        self._name, self._log = name, folder / f"{name}.log"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "simulator.demo.tether", name, *map(str, arguments)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=subprocess.STDOUT,
                env=os.environ | {"PYTHONIOENCODING": "utf-8"},
            )
        self.pid = self._process.pid

    def output(self) -> str:
        """All that the command has printed so far."""
        return self._log.read_text(encoding="utf-8", errors="replace")

    def check(self, *, may_finish: bool = False) -> None:
        """Raise, with the command's last words, if it has failed."""
        code = self._process.poll()
        if code is not None and not (may_finish and code == 0):
            said = "\n".join(self.output().splitlines()[-15:])
            raise InputError(f"The demo's `rtdecode {self._name}` ended with code {code}.\n{said}")

    def close(self) -> None:
        """Ask the command to finish, and end it if it does not."""
        assert self._process.stdin is not None
        self._process.stdin.close()
        try:
            self._process.wait(_GRACE_S)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self._process.kill()
            self._process.wait()
