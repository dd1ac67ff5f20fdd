"""Samples per second on the in-process simulated bench, with drivers, estimator and log."""

import statistics
import tempfile
import time
from pathlib import Path

from tests.benchmarks.figures import Figures
from tests.support import simulated_session

REPEATS = 5


def samples_per_second(protocol, rate_hz):
    session = simulated_session(protocol, settings={"rate_hz": rate_hz})
    with tempfile.TemporaryDirectory() as folder:
        started_s = time.perf_counter()
        record = session.start(Path(folder))
        return record["summary"]["rows"] / (time.perf_counter() - started_s)


def main():
    figures = Figures()
    for protocol, rate_hz in (("udds", 1), ("1c", 1), ("Run UDDS for 1 h", 10), ("1c", 10)):
        rate = statistics.median(samples_per_second(protocol, rate_hz) for _ in range(REPEATS))
        figures.show(f"{protocol} at {rate_hz} Hz", f"{rate:,.0f} samples/s", "10,000", rate >= 10_000)
    figures.exit()


if __name__ == "__main__":
    main()
