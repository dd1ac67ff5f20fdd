"""One step of a protocol, resolved for one cell: SI units, charge positive."""

from dataclasses import dataclass
from typing import Literal

Mode = Literal["rest", "current", "power", "resistance", "voltage"]
Quantity = Literal["voltage", "current", "current_magnitude", "charge", "temperature", "soc"]


@dataclass(frozen=True)
class End:
    """Ends a step once `quantity` is at or above (or at or below) `value`.

    Units are V, A, Ah, degC and a fraction. `charge` is the magnitude of the step's net charge.
    """

    quantity: Quantity
    above: bool
    value: float


@dataclass(frozen=True)
class Step:
    text: str
    """The step as the user wrote it."""
    mode: Mode
    value: float = 0.0
    """A or W (charge positive), V, or ohm (positive charges, negative discharges)."""
    table: "Table | None" = None
    """A drive cycle, which takes the place of `value`."""
    hold_voltage_v: float | None = None
    """Makes a current step CC-CV: the current tapers once the cell is at this voltage."""
    duration_s: float | None = None
    """The step ends normally after this long."""
    time_limit_s: float | None = None
    """For a step without a duration: it is a fault if no end is reached in this long."""
    ends: tuple[End, ...] = ()
    """Any one of them ends the step."""
    log_period_s: float | None = None
    """Time between logged rows; None logs every sample."""


@dataclass(frozen=True)
class Table:
    """Set-points against time, repeated for as long as the step lasts."""

    times_s: tuple[float, ...]
    values: tuple[float, ...]
    period_s: float

    def value_at(self, elapsed_s: float) -> float:
        """The set-point to apply from `elapsed_s` on."""
        from bisect import bisect_right

        return self.values[bisect_right(self.times_s, elapsed_s % self.period_s) - 1]
