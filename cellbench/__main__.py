"""`python -m cellbench`, for where the command is not on the path."""

from bench.cli.main import main

main()
