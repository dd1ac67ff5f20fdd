"""The simulated cell: an equivalent circuit with a thermal node. Plain Python, as it runs every sample."""

from bisect import bisect_right
from collections.abc import Mapping
from math import exp, tanh
from typing import Any

_REFERENCE_K = 298.15
_ZERO_DEGC_K = 273.15
# Past the ends of the table the voltage runs away steeply, and levels off as a ruined cell's does.
_RUNAWAY_V_PER_SOC = 10.0
_OVERCHARGE_SPAN_V = 2.0


class SimulatedCell:
    """A cell that current can be passed through. Charge is positive.

    `circuit` is the `[circuit]` table of a cell file. `soc` refers to the rated capacity and may leave 0..1.
    """

    def __init__(
        self, circuit: Mapping[str, Any], capacity_ah: float, soc: float, ambient_degc: float = 25.0
    ) -> None:
        self.soc = soc
        self.ambient_degc = ambient_degc
        self.temperature_degc = ambient_degc
        self.extra_heat_w = 0.0
        self._soc_per_coulomb = 1 / (3600 * capacity_ah)
        self._activation_k: float = circuit["activation_k"]
        self._thermal_resistance_k_per_w: float = circuit["thermal_resistance_k_per_w"]
        self._thermal_time_s: float = circuit["heat_capacity_j_per_k"] * self._thermal_resistance_k_per_w
        self._knots: list[float] = list(circuit["soc"])
        self._open_circuit_v: list[float] = list(circuit["open_circuit_v"])
        self._series_ohm: list[float] = list(circuit["series_ohm"])
        self._branch_times_s: list[float] = [branch["time_s"] for branch in circuit["branches"]]
        self._branch_ohm: list[list[float]] = [list(each["resistance_ohm"]) for each in circuit["branches"]]
        self._branch_currents_a = [0.0] * len(self._branch_times_s)  # through each branch's resistor
        self._looked_up_soc = self._looked_up_degc = float("nan")
        self._rest_v = self._rest_slope_v = self._present_series_ohm = 0.0
        self._present_branch_ohm: list[float] = []
        self._settling_dt_s = 0.0
        self._settling = [0.0] * len(self._branch_times_s)

    def outlook(self, dt_s: float) -> tuple[float, float]:
        """(emf_v, resistance_ohm): after `dt_s` at a current I, the voltage is about emf + resistance * I."""
        if self.soc != self._looked_up_soc or self.temperature_degc != self._looked_up_degc:
            self._look_up()
        emf_v, resistance_ohm = self._rest_v, self._present_series_ohm
        if dt_s == 0:
            for ohm, current_a in zip(self._present_branch_ohm, self._branch_currents_a, strict=True):
                emf_v += ohm * current_a
            return emf_v, resistance_ohm
        branches = zip(self._present_branch_ohm, self._branch_currents_a, self._settled(dt_s), strict=True)
        for ohm, current_a, settled in branches:
            emf_v += ohm * current_a * (1 - settled)
            resistance_ohm += ohm * settled
        return emf_v, resistance_ohm + self._rest_slope_v * dt_s * self._soc_per_coulomb

    def advance(self, dt_s: float, current_a: float) -> None:
        """Hold a current for `dt_s`."""
        if dt_s <= 0:
            return
        if self.soc != self._looked_up_soc or self.temperature_degc != self._looked_up_degc:
            self._look_up()
        heat_w = self.extra_heat_w + self._present_series_ohm * current_a * current_a
        currents_a, branch_ohm = self._branch_currents_a, self._present_branch_ohm
        for index, settled in enumerate(self._settled(dt_s)):
            branch_a = currents_a[index] = currents_a[index] + settled * (current_a - currents_a[index])
            heat_w += branch_ohm[index] * branch_a * branch_a
        steady_degc = self.ambient_degc + heat_w * self._thermal_resistance_k_per_w
        self.temperature_degc += (steady_degc - self.temperature_degc) * (
            1 - exp(-dt_s / self._thermal_time_s)
        )
        self.soc += current_a * dt_s * self._soc_per_coulomb

    def _settled(self, dt_s: float) -> list[float]:
        """How far each branch moves towards its steady state in `dt_s`."""
        if dt_s != self._settling_dt_s:
            self._settling_dt_s = dt_s
            self._settling = [1 - exp(-dt_s / time_s) for time_s in self._branch_times_s]
        return self._settling

    def _look_up(self) -> None:
        soc = self._looked_up_soc = self.soc
        self._looked_up_degc = self.temperature_degc
        knots, volts = self._knots, self._open_circuit_v
        high = bisect_right(knots, soc, 1, len(knots) - 1)
        low = high - 1
        width = knots[high] - knots[low]
        along = (soc - knots[low]) / width
        if 0 <= along <= 1:
            self._rest_v = volts[low] + along * (volts[high] - volts[low])
            self._rest_slope_v = (volts[high] - volts[low]) / width
        else:
            along, end, span_v = (1, high, _OVERCHARGE_SPAN_V) if along > 1 else (0, low, volts[0])
            runaway = tanh(_RUNAWAY_V_PER_SOC * (soc - knots[end]) / span_v)
            self._rest_v = volts[end] + span_v * runaway
            self._rest_slope_v = _RUNAWAY_V_PER_SOC * (1 - runaway * runaway)
        factor = exp(self._activation_k * (1 / (self.temperature_degc + _ZERO_DEGC_K) - 1 / _REFERENCE_K))
        left, right = factor * (1 - along), factor * along
        self._present_series_ohm = left * self._series_ohm[low] + right * self._series_ohm[high]
        self._present_branch_ohm = [left * ohm[low] + right * ohm[high] for ohm in self._branch_ohm]
