"""What to apply to a cell: protocol steps, drive cycles and the built-in protocols."""
