"""The two kinds of port under the links. Every method raises LinkError when the wire fails."""

from contextlib import AbstractContextManager
from typing import Protocol

BACKLOG_S = 0.06


class Port(Protocol):
    def open(self) -> None:
        """Does nothing if already open."""

    def close(self) -> None: ...

    def write(self, message: bytes) -> None: ...

    def discard_input(self) -> None: ...


class LinePort(Port, Protocol):
    def read_line(self) -> bytes:
        """The next whole line."""


class BytePort(Port, Protocol):
    lock: AbstractContextManager[object]
    """Held for a whole exchange, as several devices may share the line."""

    def read_some(self, timeout_s: float) -> bytes:
        """What has arrived, waiting for at least one byte. Empty on a timeout."""


def drain(port: BytePort) -> None:
    """Drop input until the line is quiet. A device that has woken up sends all it still owes at once."""
    with port.lock:
        port.open()
        for _ in range(100):
            if not port.read_some(BACKLOG_S):
                return
