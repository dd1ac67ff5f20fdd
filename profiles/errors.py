"""The one error that building a protocol raises."""


class ProtocolError(ValueError):
    """A protocol that cannot be understood or is unsafe. The message names the cause and the way out."""
