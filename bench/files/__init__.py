"""Reads the files that users write and save: protocols, cells, benches and tables."""

from bench.files.cells import load_cell
from bench.files.protocols import load_protocol
from bench.files.toml import read_toml
from bench.files.validation import validate

__all__ = ["load_cell", "load_protocol", "read_toml", "validate"]
