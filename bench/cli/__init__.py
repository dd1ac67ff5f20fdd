"""The `cellbench` command. One module per command; heavy imports wait until the command runs."""
