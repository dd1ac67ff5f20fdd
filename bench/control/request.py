"""From what a user names (files, built-ins, options) to a plan."""

from pathlib import Path
from typing import Any

from bench.control.plan import Plan, Settings
from bench.errors import InputError
from bench.files import load_cell, load_protocol, validate
from bench.safety.notify import split_command
from bench.setup.benchfile import load_bench
from bench.setup.simulation import Simulation
from estimator.cellfile import Cell


def make_plan(
    protocol: str | Path,
    cell: str | Path | Cell,
    bench: str | Path | None,
    settings: dict[str, Any],
    simulation: dict[str, Any],
) -> Plan:
    """`settings` and `simulation` hold options by field name; None stands for one that was not given."""
    settings, simulation = _given(settings), _given(simulation)
    if not isinstance(cell, Cell):
        cell = load_cell(cell)
    bench_file = load_bench(bench) if bench is not None else None
    if bench_file:
        if simulation:
            raise InputError(
                f"{', '.join(simulation)}: only for the simulated bench; a bench file runs in real time"
            )
        settings = _given({"rate_hz": bench_file.rate_hz, "notify": bench_file.notify}) | settings
    if "notify" in settings:
        settings["notify"] = split_command(settings["notify"])
    return Plan(
        load_protocol(protocol, cell),
        cell,
        validate(Settings, settings, "options"),
        bench_file or validate(Simulation, simulation, "options"),
    )


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
