"""Samples per second on the in-process simulated bench, with drivers, estimator and log."""

import statistics
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from tests.benchmarks.figures import Figures
from tests.support import simulated_session

REPEATS = 5


def samples_per_second(protocol, rate_hz):
    session = simulated_session(protocol, settings={"rate_hz": rate_hz})
    with tempfile.TemporaryDirectory() as folder:
        started_s = time.perf_counter()
        record = session.start(Path(folder))
        return record["summary"]["rows"] / (time.perf_counter() - started_s)


def filterpy_step_us():
    kalman, jacobian, measured = ExtendedKalmanFilter(5, 1), np.ones((1, 5)), np.ones(1)

    def step():
        kalman.predict()
        kalman.update(measured, lambda _: jacobian, lambda state: jacobian @ state)

    return 1000 * statistics.median(timeit.repeat(step, number=1000, repeat=20))


def main():
    figures = Figures()
    figures.show("this machine's pace: filterpy's bare five-state EKF step", f"{filterpy_step_us():.0f} µs")
    for protocol, rate_hz in (("udds", 1), ("1c", 1), ("Run UDDS for 1 h", 10), ("1c", 10)):
        rate = statistics.median(samples_per_second(protocol, rate_hz) for _ in range(REPEATS))
        figures.show(f"{protocol} at {rate_hz} Hz", f"{rate:,.0f} samples/s", "10,000", rate >= 10_000)
    figures.exit()


if __name__ == "__main__":
    main()
