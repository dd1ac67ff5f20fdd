"""`cellbench fit` on the Panasonic recordings, as a whole process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.benchmarks.figures import Figures
from tests.support import CELLBENCH


def panasonic_folder():
    default = Path(__file__).parents[3] / "shared" / "data"
    folder = Path(os.environ.get("CELLBENCH_DATA", default)) / "panasonic-18650pf"
    if not folder.is_dir():
        sys.exit(f"no recordings at {folder}; set CELLBENCH_DATA")
    return folder


def main():
    recordings = sorted((panasonic_folder() / "fit").iterdir())
    with tempfile.TemporaryDirectory() as folder:
        command = [*CELLBENCH, "fit", *recordings, "--capacity", "2.9", "--out", Path(folder) / "cell.toml"]
        start_s = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        taken_s = time.perf_counter() - start_s
    figures = Figures()
    figures.show(f"fit on {len(recordings)} recordings", f"{taken_s:.0f} s", "under 120 s", taken_s < 120)
    figures.exit()


if __name__ == "__main__":
    main()
