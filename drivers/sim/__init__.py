"""Emulators that speak the real wire protocols, wired to one simulated cell."""
