"""Asks the system not to sleep during a run."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

CONTINUOUS, SYSTEM_REQUIRED = 0x80000000, 0x00000001
REFUSAL_SHOWS_WITHIN_S = 0.2


@contextmanager
def keep_awake() -> Iterator[bool]:
    """Yields whether the system agreed."""
    if sys.platform == "win32":
        import ctypes

        set_state = ctypes.windll.kernel32.SetThreadExecutionState
        try:
            yield bool(set_state(CONTINUOUS | SYSTEM_REQUIRED))
        finally:
            set_state(CONTINUOUS)
    else:
        if sys.platform == "darwin":
            command = ["caffeinate", "-i", "-s"]
        else:
            command = [
                "systemd-inhibit",
                "--what=sleep:idle",
                "--who=cellbench",
                "--why=A cell is under test",
            ]
        try:
            # `cat` ends with its pipe, so the request cannot outlive this process.
            holder = subprocess.Popen(
                [*command, "cat"], stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True
            )
        except OSError:
            holder = None
        if holder is None:
            yield False
            return
        with holder:
            with suppress(subprocess.TimeoutExpired):
                holder.wait(REFUSAL_SHOWS_WITHIN_S)
            yield holder.poll() is None
