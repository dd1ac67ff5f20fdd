"""What a driver of your own builds on. See docs/adding-an-instrument.md."""

from drivers.errors import DeviceError, LinkError, ReadingError
from drivers.links.frames import FrameLink
from drivers.links.modbus import ModbusLink
from drivers.links.scpi import ScpiLink
from drivers.roles import Envelope, Identity, Load, PowerDriver, Ratings, Reading, Regulation, Thermometer

__all__ = [
    "DeviceError",
    "Envelope",
    "FrameLink",
    "Identity",
    "LinkError",
    "Load",
    "ModbusLink",
    "PowerDriver",
    "Ratings",
    "Reading",
    "ReadingError",
    "Regulation",
    "ScpiLink",
    "Thermometer",
]
