"""From recordings to a cell file."""
