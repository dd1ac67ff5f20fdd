"""The public API of cellbench."""
