"""Five minutes of UDDS on an SMU over TCP at 10 and 50 Hz, beside a bare sleep loop in another process."""

import time

import numpy as np

from tests.benchmarks.figures import Figures, emulator, run_on
from tests.support import TIME, UNIX_TIME, read_table, run_record, wait_until

DURATION_S = 300


def bare_lateness_ms(rate_hz, duration_s):
    started_s, lateness_s = time.perf_counter(), []
    for tick in range(1, round(duration_s * rate_hz)):
        due_s = started_s + tick / rate_hz
        time.sleep(max(0, due_s - time.perf_counter()))
        lateness_s.append(time.perf_counter() - due_s)
    return 1000 * np.array(lateness_s)


def measure(rate_hz, figures):
    with emulator("--instruments", "keithley-2460", "--sim-soc", 0.8) as folder:
        with run_on(folder, f"Run UDDS for {DURATION_S} s", "--rate", rate_hz) as process:
            wait_until((folder / "run" / "checkpoint.json").exists)
            bare_ms = bare_lateness_ms(rate_hz, DURATION_S - 2)
            process.wait()
        record, samples = run_record(folder / "run"), read_table(folder / "run" / "samples.bdf.csv")
    # Judged from the log, not from the loop's own account. The closing sample is off the grid.
    on_grid = samples[samples["Step Type"] == "DRIVE"]
    missed = DURATION_S * rate_hz + 1 - len(on_grid)
    lateness_ms = 1000 * ((on_grid[TIME].to_numpy() + 1e-6) % (1 / rate_hz))
    minute = 60 * rate_hz
    drift_ms = np.median(lateness_ms[-minute:]) - np.median(lateness_ms[:minute])
    p99_ms, bare_p99_ms = np.percentile(lateness_ms, 99), np.percentile(bare_ms, 99)
    name = f"{rate_hz} Hz"
    figures.show(f"{name}, missed", missed, "0", missed == 0 == record["timing"]["missed_samples"])
    figures.show(
        f"{name}, drift from first to last minute", f"{drift_ms:+.2f} ms", "none", abs(drift_ms) < 0.25
    )
    figures.show(
        f"{name}, against the wall clock", f"{1000 * np.ptp(on_grid[UNIX_TIME] - on_grid[TIME]):.1f} ms"
    )
    figures.show(
        f"{name}, 99th percentile of lateness",
        f"{p99_ms:.2f} ms; bare loop {bare_p99_ms:.2f} ms (worst {bare_ms.max():.1f} ms)",
        "within 1 ms of the bare loop",
        p99_ms <= bare_p99_ms + 1,
    )


def main():
    figures = Figures()
    for rate_hz in (10, 50):
        measure(rate_hz, figures)
    figures.exit()


if __name__ == "__main__":
    main()
