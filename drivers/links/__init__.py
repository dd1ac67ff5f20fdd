"""Links keep questions and answers paired, over ports that are wires or in-process emulators."""
