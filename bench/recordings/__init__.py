"""One reader for every kind of recording, and the writer of BDF tables."""

from bench.recordings.reader import read_recording
from bench.recordings.recording import Recording
from bench.recordings.writer import write_table

__all__ = ["Recording", "read_recording", "write_table"]
