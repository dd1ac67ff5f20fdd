"""The built-in protocols, which are ordinary protocol files."""

from pathlib import Path


def builtin_protocols() -> dict[str, Path]:
    """Each built-in protocol's name and file."""
    files = {file.stem: file for file in (Path(__file__).parent / "builtin").glob("*.toml")}
    return dict(sorted(files.items()))
