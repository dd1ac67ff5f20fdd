"""Runs a test: command line, control loop, safety, run folders, recordings, report and dashboard."""
