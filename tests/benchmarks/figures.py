"""Prints measured figures beside their targets, and starts the processes that benchmarks measure."""

import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support import CELLBENCH, wait_until


class Figures:
    def __init__(self):
        self._misses = 0

    def show(self, name, measured, target="", is_met=True):
        self._misses += not is_met
        verdict = f"  (target: {target}) {'ok' if is_met else 'MISSED'}" if target else ""
        print(f"{name}: {measured}{verdict}", flush=True)

    def exit(self):
        sys.exit(1 if self._misses else 0)


@contextmanager
def cellbench_process(*arguments):
    process = subprocess.Popen([*CELLBENCH, *map(str, arguments)], stdout=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


@contextmanager
def emulator(*arguments):
    """Yields the folder of a running `cellbench emulate`. Runs can go inside it."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        with cellbench_process("emulate", "--out", folder, *arguments):
            wait_until((folder / "bench.toml").exists)
            yield folder


def run_on(folder, protocol, *options, name="run"):
    return cellbench_process(
        "run", protocol, "--bench", folder / "bench.toml", "--out", folder / name, *options
    )
