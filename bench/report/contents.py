"""Everything a report shows, read from the run folder in one pass over the log."""

import math
from dataclasses import dataclass
from typing import Any

from bench.runs.folder import Record, RunFolder
from bench.series.charts import Chart
from bench.series.cycles import Cycles, cycle_charts, read_cycles, voltage_against_capacity
from bench.series.events import EventLog
from bench.series.index import PeakIndex
from bench.series.outcome import Outcome, last_sample, outcome_of
from bench.series.window import Window, read_window

COLUMNS = 1500


@dataclass(frozen=True)
class Contents:
    name: str
    record: Record
    """With a summary even if the run left none."""
    outcome: Outcome
    window: Window
    events: EventLog
    cycles: Cycles
    cycle_charts: list[Chart]


def read_contents(folder: RunFolder) -> Contents:
    was_alive = folder.is_alive()
    record = folder.read_record()
    outcome = outcome_of(record, was_alive or folder.is_alive())
    index = PeakIndex(folder.samples)
    index.complete()
    events = EventLog(folder.events)
    events.catch_up()
    window = read_window(index, COLUMNS, events.breaks_s)
    cycles = read_cycles(folder.cycles)
    charts = voltage_against_capacity(index, window, cycles) + cycle_charts(cycles)
    record["summary"] = record["summary"] or _summary_from_log(folder, window)
    return Contents(folder.path.resolve().name, record, outcome, window, events, cycles, charts)


def _summary_from_log(folder: RunFolder, window: Window) -> dict[str, Any] | None:
    """For a run that is still going, or was killed."""
    if not (window.rows and (last := last_sample(folder))):
        return None
    lowest_v, highest_v = window.extremes("voltage_v")
    highest_degc = window.extremes("temperature_degc")[1]
    return {
        "rows": window.rows,
        "duration_s": last.time_s,
        "cycles": last.cycle,
        "steps": last.step,
        "net_capacity_ah": last.net_capacity_ah,
        "net_energy_wh": last.net_energy_wh,
        "discharged_ah": last.discharged_ah,
        "discharged_wh": last.discharged_wh,
        "charged_ah": max(0.0, last.net_capacity_ah + last.discharged_ah),
        "charged_wh": max(0.0, last.net_energy_wh + last.discharged_wh),
        "min_voltage_v": lowest_v,
        "max_voltage_v": highest_v,
        "max_temperature_degc": highest_degc if math.isfinite(highest_degc) else None,
        "final_soc": last.soc if math.isfinite(last.soc) else None,
        "final_soc_sigma": last.soc_sigma,
        "soc_rmse": None,
    }
