"""Errors that reach the user as one message, without a traceback."""


class InputError(ValueError):
    """Bad input, or a run refused before any current flowed. The message names the cause and the way out."""
