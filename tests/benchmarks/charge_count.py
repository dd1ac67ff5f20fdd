"""60 s of UDDS, then CC and CC-CV, in real time on every kind of bench, against the emulator's record."""

import time
from concurrent.futures import ThreadPoolExecutor

from tests.benchmarks.figures import Figures, emulator, run_on
from tests.support import NET_AH, VOLTAGE, read_table, run_record, witness, write_protocol

LOADS = ("siglent-sdl1000x", "rigol-dl3000", "maynuo-m97", "kunkin-kp184", "kunkin-kp184:old")
CASES = [
    ("keithley-2460", 10),
    ("keithley-2460,siglent-sdl1000x,r4dcb08", 1),
    *((f"keithley-2460,{load},r4dcb08", 10) for load in LOADS),
    *((f"riden-rd60xx,{load}", 2) for load in LOADS),
    *((load, 2) for load in LOADS),
]


def measure(case):
    instruments, rate_hz = case
    has_source = instruments not in LOADS
    options = ["--rate", rate_hz, *["--drop-regeneration"] * (not has_source)]
    held = "Charge at 1C to 4.2 V for 10 s" if has_source else "Discharge at 1C to 4.05 V for 10 s"
    with emulator("--instruments", instruments, "--sim-soc", 0.97) as folder:
        with run_on(folder, "Run UDDS for 60 s", *options) as process:
            process.wait()
        true_ah = witness(folder)[NET_AH].iloc[-1]
        error = read_table(folder / "run" / "samples.bdf.csv")[NET_AH].iloc[-1] / true_ah - 1
        with run_on(
            folder, write_protocol(folder, "Discharge at 1C for 3 s", held), *options, name="held"
        ) as process:
            process.wait()
        held_v = read_table(folder / "held" / "samples.bdf.csv")[VOLTAGE].iloc[-2]
        statuses = {run_record(folder / name)["status"] for name in ("run", "held")}
        return error, held_v, witness(folder)["Opposed Capacity / Ah"].max(), statuses


def main():
    figures = Figures()
    with ThreadPoolExecutor(6) as pool:
        results = [time.sleep(5) or pool.submit(measure, case) for case in CASES]  # start-ups do not coincide
        for (instruments, rate_hz), result in zip(CASES, results, strict=True):
            error, held_v, opposed_ah, statuses = result.result()
            allowed = 0.005 if "keithley" in instruments else 0.02
            figures.show(
                f"{instruments} at {rate_hz} Hz",
                f"charge {error:+.2%}, held {held_v:.3f} V, opposed {opposed_ah:g} Ah, {', '.join(statuses)}",
                f"{allowed:.1%}, never opposed",
                abs(error) <= allowed and not opposed_ah and statuses == {"finished"},
            )
    figures.exit()


if __name__ == "__main__":
    main()
