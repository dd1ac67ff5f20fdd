"""A real-time run killed at random moments and resumed, against the same run left alone."""

import random
import time

from tests.benchmarks.figures import Figures, cellbench_process, emulator, run_on
from tests.support import NET_AH, UNIX_TIME, read_table, run_record, wait_until, witness, write_protocol

STEPS = ("Discharge at 1C for 60 s", "Charge at 0.5C for 15 s", "Run UDDS for 45 s")
RATE_HZ, KILLS = 10, 6


def finish(kills, chance):
    """The logged and the true charge, and how old the log's last row was at each kill."""
    with emulator("--sim-soc", 0.8) as folder:
        out, ages_s = folder / "run", []
        starter = run_on(folder, write_protocol(folder, *STEPS), "--rate", RATE_HZ)
        for resumes in range(kills):
            with starter as process:
                wait_until(lambda: run_record(out).get("resumes") == resumes)  # noqa: B023
                time.sleep(chance.uniform(3, 120 / kills + 8))
                killed_unix_s = time.time()
                process.kill()
                wait_until(lambda: run_record(out)["status"] == "crashed")
                ages_s.append(killed_unix_s - read_table(out / "samples.bdf.csv")[UNIX_TIME].iloc[-1])
            starter = cellbench_process("resume", out)
        with starter as process:
            assert process.wait() == 0
        return run_record(out)["summary"]["net_capacity_ah"], witness(folder)[NET_AH].iloc[-1], ages_s


def main():
    figures, chance = Figures(), random.Random(1)
    whole_logged_ah, whole_true_ah, _ = finish(0, chance)
    logged_ah, true_ah, ages_s = finish(KILLS, chance)
    for name, ratio in (("logged", logged_ah / whole_logged_ah), ("true", true_ah / whole_true_ah)):
        figures.show(
            f"{name} charge after {KILLS} kills", f"{ratio - 1:+.2%}", "0.5 %", abs(ratio - 1) <= 0.005
        )
    figures.show(
        "age of the last row at a kill",
        f"{max(ages_s):.2f} s at most",
        "one row lost",
        max(ages_s) < 2 / RATE_HZ,
    )
    figures.exit()


if __name__ == "__main__":
    main()
