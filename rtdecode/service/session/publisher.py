"""The PUB socket."""

import time
from collections import deque

import zmq

from protocols.wire.messages import (
    NO_SEQ,
    AlarmMessage,
    HeartbeatMessage,
    Message,
    State,
    encode,
    stamped,
)
from rtdecode.service.operator.terminal import Terminal

_HEARTBEAT_S = 0.5
# ZeroMQ's own thread and the subscriber still have to run, and may need this processor.
_HEAD_START_S = 0.0005


class Publisher:
    """Never waits for a subscriber: a slow one loses messages, and asks for them later."""

    def __init__(self, socket: zmq.Socket[bytes], session: str, terminal: Terminal) -> None:
        self.session = session
        self.alarms: deque[AlarmMessage] = deque(maxlen=20)
        self._socket = socket
        self._terminal = terminal
        self._next_heartbeat = 0.0

    def send(self, message: Message) -> None:
        topic, body = encode(message)
        self._socket.send(topic, zmq.SNDMORE)
        self._socket.send(body)
        self._terminal.show(message)
        if message["type"] == "alarm":
            self.alarms.append(message)
        elif message["type"] == "decision" and not message.get("late"):
            time.sleep(_HEAD_START_S)

    def alarm_outside_run(self, code: str, text: str) -> None:
        alarm = AlarmMessage(type="alarm", code=code, text=text, volume=None)
        self.send(stamped(alarm, None, NO_SEQ))

    def until_heartbeat_s(self) -> float:
        return max(self._next_heartbeat - time.perf_counter(), 0.0)

    def heartbeat(self, state: State, run: str | None, seq: int) -> None:
        """It repeats the last `seq`, so that the loss of even a run's last message shows."""
        self._next_heartbeat = time.perf_counter() + _HEARTBEAT_S
        heartbeat = HeartbeatMessage(type="heartbeat", state=state, session=self.session)
        self.send(stamped(heartbeat, run, seq))
