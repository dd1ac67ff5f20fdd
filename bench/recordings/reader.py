"""Reads a recording of any supported kind."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bench.errors import InputError
from bench.recordings.recording import BDF_LABELS, Recording


def read_recording(
    path: str | Path,
    *,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    sign: str | None = None,
    decimal: str | None = None,
) -> Recording:
    path = Path(path)
    if path.is_dir():
        path = path / "samples.bdf.csv"
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    found: dict[str, Any]
    if path.suffix == ".mat":
        from scipy.io import loadmat

        meas = loadmat(path, simplify_cells=True)["meas"]
        names = {
            "time_s": "Time",
            "voltage_v": "Voltage",
            "current_a": "Current",
            "temperature_degc": "Battery_Temp_degC",
            "net_capacity_ah": "Ah",
        }
        found = {field: np.asarray(meas[name], dtype=float) for field, name in names.items()}
    else:
        import pandas as pd

        data = path.read_bytes()
        frame = pd.read_csv(io.BytesIO(data[: data.rfind(b"\n") + 1]), float_precision="round_trip")
        found = {
            field: frame[label].to_numpy(object if field == "step_type" else float, copy=True)
            for field, label in BDF_LABELS.items()
            if label in frame and frame[label].notna().any()
        }
    return Recording(name=path.name, **found)
