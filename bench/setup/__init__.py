"""Describes a bench, real or simulated, and connects to it."""
