"""Works out from a run folder where its run had got to, and whether the cell still fits."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from bench.control.plan import Plan
from bench.errors import InputError
from bench.runs.folder import Record, RunFolder
from bench.runs.samples import Sample, read_samples
from estimator.streaming import Estimator

VOLTAGE_FIT_V = 0.06
LONGEST_CARRY_S = 5.0


class ResumePoint:
    """Iterate over `earlier_rows` first: that brings the estimator and this object up to the last sample."""

    def __init__(self, folder: RunFolder, record: Record, plan: Plan, estimator: Estimator) -> None:
        self.last: Sample | None = None
        self.progress: dict[str, Any] | None = None
        for event in folder.read_events():
            self.progress = event.get("progress", self.progress)
        self._folder = folder
        self._record = record
        self._plan = plan
        self._estimator = estimator
        self._checkpoint: Sample | None = None
        # Without a sound checkpoint the whole log is replayed, which is exact unless it was thinned.
        with suppress(OSError, ValueError, KeyError, TypeError):
            checkpoint = json.loads(folder.checkpoint.read_bytes())
            sample = Sample._make(math.nan if value is None else value for value in checkpoint["sample"])
            estimator.restore(checkpoint["estimator"])
            self.last = self._checkpoint = sample

    def earlier_rows(self) -> Iterator[Sample]:
        known_until_s = self._checkpoint.time_s if self._checkpoint else -math.inf
        for sample in read_samples(self._folder.samples) if self._folder.samples.exists() else ():
            if sample.time_s > known_until_s:
                self._estimator.update(
                    sample.time_s, sample.voltage_v, sample.current_a, sample.temperature_degc
                )
                self.last = sample
            yield sample

    def carried(self) -> tuple[float, float]:
        """For how long, and at what current, the step went on between the last sample and "off"."""
        last, progress = self.last, self.progress
        if not (last and progress) or progress["is_paused"] or self._record["simulated"]:
            return 0.0, 0.0
        step = self._plan.protocol.cursor(progress["cursor"]).step
        current_a = last.current_a if last.set_point_a else 0.0
        if step and step.mode == "current" and not step.table and progress["time_s"] >= last.time_s - 0.5:
            is_new_step = progress["step_count"] > last.step or not last.set_point_a
            current_a = step.value if is_new_step else current_a
        off_unix_s = self._record["off_unix_s"]
        driver = "source" if current_a > 0 or "load" not in self._record["bench"] else "load"
        carried_s = off_unix_s.get(driver, -math.inf) - last.unix_s
        return (carried_s, current_a) if 0 < carried_s < LONGEST_CARRY_S else (0.0, 0.0)

    def elapsed_s(self) -> float:
        """How much of the running step is done."""
        assert self.progress
        assert self.last
        since_s = 0.0 if self.progress["is_paused"] else self.last.time_s - self.progress["time_s"]
        return float(self.progress["elapsed_s"] + max(0.0, since_s) + self.carried()[0])

    def require_fitting_voltage(self, voltage_v: float) -> None:
        """A cell relaxes from its last voltage towards its open-circuit voltage, and no further."""
        if (last := self.last) is None:
            return
        cell = self._plan.cell
        bounds_v = [last.voltage_v, last.voltage_v - cell.resistance_ohm * last.current_a]
        for soc in (last.soc, last.soc - 2 * last.soc_sigma, last.soc + 2 * last.soc_sigma):
            if math.isfinite(soc):
                at_rest = Estimator(cell, "coulomb", soc0=min(max(soc, 0), 1))
                bounds_v.append(at_rest.update(0, voltage_v, 0, last.temperature_degc).predicted_voltage_v)
        lowest_v, highest_v = min(bounds_v) - VOLTAGE_FIT_V, max(bounds_v) + VOLTAGE_FIT_V
        if not lowest_v <= voltage_v <= highest_v:
            raise InputError(
                f"the cell reads {voltage_v:.3f} V, but where this run stopped it should rest between "
                f"{lowest_v:.2f} and {highest_v:.2f} V. It may be another cell, or it was charged or drained "
                "since; start a new run, or add --accept-voltage if you are sure"
            )


def checkpoint_of(sample: Sample, estimator: Estimator) -> dict[str, Any]:
    return {
        "sample": [None if value != value else value for value in sample],
        "estimator": estimator.snapshot(),
    }
