"""Offline work on recordings: estimate, fit and validate."""
