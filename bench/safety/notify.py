"""Runs the user's command when a test has ended. The facts go in environment variables, not to a shell."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bench.errors import InputError
from bench.runs.folder import RunFolder

PATIENCE_S = 60


def split_command(command: str | list[str]) -> list[str]:
    """Refuses a command that could not run, as nobody would learn of that at night."""
    try:
        words = shlex.split(command, posix=sys.platform != "win32") if isinstance(command, str) else command
    except ValueError as error:
        raise InputError(f"cannot read the notify command {command!r}: {error}") from None
    if sys.platform == "win32":
        words = [word.strip('"') for word in words]
    if not words or not (program := shutil.which(words[0])):
        raise InputError(f"the notify command {command!r} names no program that can be run")
    return [os.path.abspath(program), *words[1:]]


def notify(folder: RunFolder, record: Mapping[str, Any]) -> str | None:
    """Returns what went wrong, if anything did."""
    if not (command := record["settings"]["notify"]):
        return None
    facts = {
        "CELLBENCH_STATUS": record["status"],
        "CELLBENCH_CAUSE": record["cause"],
        "CELLBENCH_REASON": record["reason"],
        "CELLBENCH_OUTPUTS_OFF": "confirmed" if record["outputs_off"] else "unconfirmed",
        "CELLBENCH_SIMULATED": "yes" if record["simulated"] else "no",
        "CELLBENCH_PROTOCOL": record["protocol"]["name"],
        "CELLBENCH_RUN_DIR": str(folder.path.absolute()),
    }
    environment = os.environ | {name: text.replace("\0", "") for name, text in facts.items()}
    try:
        # Its output is kept from the terminal, which may be gone or blocked.
        subprocess.run(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=PATIENCE_S,
            check=True,
        )
    except (OSError, subprocess.SubprocessError) as error:
        said = (getattr(error, "stderr", None) or b"")[-300:].decode(errors="replace").strip()
        problem = f"the notify command failed: {error} {said}".strip()
        with suppress(OSError):
            folder.append_event("warning", problem)
        return problem
    return None
