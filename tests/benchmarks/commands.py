"""Whole commands, as a user waits for them."""

import subprocess
import tempfile
import time
from pathlib import Path

from tests.benchmarks.figures import Figures
from tests.support import CELLBENCH, CURRENT, TIME, read_table, run_record


def seconds(*arguments):
    started_s = time.perf_counter()
    subprocess.run([*CELLBENCH, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started_s


def main():
    figures = Figures()
    help_s = sorted(seconds("--help") for _ in range(5))[2]
    figures.show("--help", f"{help_s:.2f} s", "0.5 s", help_s < 0.5)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        demo_s = seconds("run", "udds", "--soc0", 0.7, "--out", folder / "demo")
        figures.show("run udds --soc0 0.7, with its report", f"{demo_s:.1f} s", "30 s", demo_s < 30)

        chain_s = seconds("run", "characterise", "--out", folder / "characterise")
        chain_s += seconds("fit", folder / "characterise", "--capacity", 2.9, "--out", folder / "cell.toml")
        chain_s += seconds(
            "run", "udds", "--cell", folder / "cell.toml", "--soc0", 0.7, "--out", folder / "own"
        )
        points = 100 * run_record(folder / "own")["summary"]["soc_rmse"]
        figures.show(
            "characterise, fit, udds",
            f"SOC RMSE {points:.2f} points, in {chain_s:.0f} s",
            "1 point",
            points < 1,
        )

        cycling_s = seconds("run", "1c-cycling", "--out", folder / "cycling")
        cycles, samples = (
            read_table(folder / "cycling" / file) for file in ("cycles.csv", "samples.bdf.csv")
        )
        taken_ah = -(samples[CURRENT] * samples[TIME].diff()).clip(upper=0) / 3600
        by_cycle_ah = taken_ah.groupby(samples["Cycle Count / 1"]).sum().to_numpy()
        gap = abs(cycles["Discharging Capacity / Ah"] / by_cycle_ah - 1).max()
        figures.show(
            "run 1c-cycling",
            f"{len(cycles)} cycles in {cycling_s:.0f} s; capacities within {gap:.3%} of the samples'; "
            f"SOC RMSE {100 * run_record(folder / 'cycling')['summary']['soc_rmse']:.2f} points",
            "100 cycles that agree",
            len(cycles) == 100 and gap < 0.001,
        )
    figures.exit()


if __name__ == "__main__":
    main()
