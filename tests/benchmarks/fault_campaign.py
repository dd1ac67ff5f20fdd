"""2,000 seeded fault runs on the virtual clock, and 100 whole discharges with no fault."""

import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.benchmarks.figures import Figures
from tests.campaign import LOADS, plan_trial, run_trial
from tests.support import simulated_session

FAULT_RUNS, CLEAN_RUNS = 2000, 100


def with_faults(seed):
    trial = plan_trial(seed)
    record, complaints = run_trial(trial)
    if complaints:
        print(trial, record["reason"], complaints[:3])
    return record["cause"], record["outputs_off"], bool(complaints)


def without_faults(seed):
    instruments = ["keithley-2460" if seed % 3 else "riden-rd60xx", LOADS[seed % 5], "r4dcb08"]
    session = simulated_session(("udds", "1c")[seed % 2], seed=seed, instruments=instruments)
    with tempfile.TemporaryDirectory() as folder:
        record = session.start(Path(folder))
    if record["status"] != "finished":
        print(seed, instruments, record["reason"])
    return record["status"] != "finished"


def main():
    figures = Figures()
    with ProcessPoolExecutor() as pool:
        causes, are_off, are_wrong = zip(*pool.map(with_faults, range(FAULT_RUNS), chunksize=20), strict=True)
        figures.show("endings", dict(Counter(causes).most_common()))
        figures.show("off unconfirmed, and said so", are_off.count(False))
        figures.show(f"of {FAULT_RUNS} fault runs, wrong", sum(are_wrong), "0", not any(are_wrong))
        tripped = sum(pool.map(without_faults, range(CLEAN_RUNS)))
        figures.show(f"of {CLEAN_RUNS} fault-free discharges, tripped", tripped, "0", not tripped)
    figures.exit()


if __name__ == "__main__":
    main()
