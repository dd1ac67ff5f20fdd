"""Talks to instruments: roles, links and one module per model. `sim` holds their emulators."""
