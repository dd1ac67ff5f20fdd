"""What can go wrong with an instrument, sorted by what the bench should do about it."""


class InstrumentError(Exception):
    """Base of every driver error."""


class LinkError(InstrumentError):
    """No usable reply. The instrument's state is unknown; the link may come back."""


class ReadingError(InstrumentError):
    """The instrument answered, but with no measurement: an overflow, or no probe."""


class DeviceError(InstrumentError):
    """The instrument is the wrong one, refused a setting, lost one or tripped. Retrying cannot help."""
