"""Writes a file so that readers, and a power cut, see the old one or the new one."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """What is written to the stream takes the place of `path` at the end, unless an error is raised."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.new")
    try:
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        for _ in range(20):
            with suppress(PermissionError):  # on Windows, while a reader has it open
                draft.replace(path)
                return
            time.sleep(0.02)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def replace_file(path: Path, content: bytes) -> None:
    with replacing(path) as stream:
        stream.write(content)
