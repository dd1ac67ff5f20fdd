"""One run from the first check to the last file. Whatever ends it, the outputs go off first."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib.metadata import version
from pathlib import Path

from filelock import FileLock, Timeout

from bench.control.clock import Clock, RealClock, VirtualClock
from bench.control.courier import Courier
from bench.control.loop import Loop, Start
from bench.control.plan import Plan
from bench.control.resume import ResumePoint
from bench.control.supervisor import Supervisor
from bench.errors import InputError, StopRun, Trip
from bench.runs.folder import DEFAULT_LOGS, FORMAT_VERSION, Record, RunFolder
from bench.runs.recorder import Event, Recorder, check_disk_space
from bench.runs.samples import Sample
from bench.safety import preflight
from bench.safety.awake import keep_awake
from bench.safety.capability import Capability
from bench.safety.heartbeat import Heartbeat
from bench.safety.notify import notify
from bench.safety.shutdown import OffReport, switch_off
from bench.safety.signals import stop_signals
from bench.setup.benchfile import BenchFile
from bench.setup.instruments import Instruments
from bench.setup.simulation import Simulation, bench_file_for
from drivers.sim.bench import EmulatedBench
from drivers.sim.in_process import InProcessWires

SIMULATED_GAP_S = 3600.0  # a resumed simulation finds its cell rested
LOCK_PATIENCE_S = 3.0


class Listener:
    """Hears of a run. Nothing here may block: events come from the loop and its workers."""

    def on_start(self, folder: RunFolder, record: Record, latest: Callable[[], Sample | None]) -> None:
        pass

    def on_event(self, event: Event) -> None:
        pass


class Session:
    """Use once, through `start` or `resume`."""

    def __init__(
        self,
        plan: Plan,
        listener: Listener | None = None,
        on_sample: Callable[[Sample], object] | None = None,
    ) -> None:
        self.plan = plan
        self.clock: Clock = (
            VirtualClock(plan.bench.speed) if isinstance(plan.bench, Simulation) else RealClock()
        )
        self.emulated: EmulatedBench | None = None
        self.folder: RunFolder
        self.record: Record = {}
        self.error: BaseException | None = None
        """What made the run crash, if anything did."""
        self._listener = listener or Listener()
        self._supervisor = Supervisor(self.clock)
        self._courier = Courier(on_sample, self.clock, self._supervisor.interrupt) if on_sample else None
        self._estimator = plan.new_estimator()  # compiles, so it comes before any output
        self._warnings: list[str] = []
        self._out: Path | None = None
        self._resume: ResumePoint | None = None
        self._accepts_voltage = False
        self._cleanup = ExitStack()

    def start(self, out: Path | None) -> Record:
        """Raises InputError for a refusal. Every other ending is in the record."""
        self._out = out
        if out:
            _require_unused(out)
        with self._cleanup:
            return self._run()

    def resume(self, folder: RunFolder, accept_voltage: bool = False) -> Record:
        self._out, self._accepts_voltage = folder.path, accept_voltage
        with self._cleanup:
            self._lock(folder, LOCK_PATIENCE_S)
            self.folder, self.record = folder, folder.read_record()
            if self.record["status"] == "finished":
                raise InputError(f"{folder.path} has finished; there is nothing to resume")
            self._resume = ResumePoint(folder, self.record, self.plan, self._estimator)
            self._new_recorder().recount(self._resume.earlier_rows())
            return self._run()

    def _run(self) -> Record:
        plan = self.plan
        self._warnings += check_disk_space(self._out or DEFAULT_LOGS, plan.settings.rate_hz)
        bench, instruments = self._connect()
        capability = Capability(plan.cell, instruments)
        if refusals := capability.refusals(plan.protocol, plan.settings.drop_regeneration):
            raise InputError("this protocol cannot be run:\n  " + "\n  ".join(refusals))
        self._warnings += preflight.bench_warnings(instruments) + capability.warnings(
            plan.protocol, plan.settings.period_s
        )
        if not self.emulated and not self._cleanup.enter_context(keep_awake()):
            self._warnings.append("this PC could not be kept from sleeping; switch sleep off yourself")
        with stop_signals(self._supervisor.ask_to_stop):
            try:
                start = self._bring_up(bench, instruments, capability)
                self._open_folder(bench, instruments)
            except BaseException as error:
                self._back_out(instruments, error)
                raise
            self._drive(start)
        if problem := notify(self.folder, self.record):
            self._listener.on_event({"kind": "warning", "message": problem})
        if self._courier:
            self._courier.deliver()
            if not isinstance(self._courier.error, StopRun):
                self.error = self.error or self._courier.error
        return self.record

    def _connect(self) -> tuple[BenchFile, Instruments]:
        bench, wires = self.plan.bench, None
        if isinstance(bench, Simulation):
            assert isinstance(self.clock, VirtualClock)
            if self._resume and (last := self._resume.last):
                bench = bench.model_copy(update={"sim_soc": last.reference_soc, "faults": ()})
                self.clock.set_unix_time(last.unix_s + SIMULATED_GAP_S)
            self.emulated = bench.build(self.plan.cell, self.clock.now_s)
            bench, wires = bench_file_for(self.emulated), InProcessWires(self.emulated, self.clock.advance)
        self._cleanup.callback(self.clock.close)
        instruments = self._cleanup.enter_context(Instruments(bench, wires))
        instruments.identify()
        return bench, instruments

    def _bring_up(self, bench: BenchFile, instruments: Instruments, capability: Capability) -> Start:
        plan, limits = self.plan, self.plan.cell.limits
        temperature_degc = preflight.read_temperature_degc(instruments)
        preflight.require_sound_temperature(temperature_degc, limits, None if self._resume else plan.protocol)
        envelope = capability.envelope(plan.protocol, plan.settings.period_s)
        survey = preflight.bring_up(instruments, envelope, limits, self.clock)[instruments.voltmeter.place]
        self._warnings += preflight.require_rate(
            instruments.voltmeter, survey.reading_s, plan.settings.period_s
        )
        if self._resume and not self._accepts_voltage:
            self._resume.require_fitting_voltage(survey.voltage_v)
        cell = self.emulated.rig.cell if self.emulated else None
        true_soc = (lambda: cell.soc) if cell else None
        return Start(
            instruments, capability, bench.safety, survey.voltage_v, temperature_degc, self._resume, true_soc
        )

    def _back_out(self, instruments: Instruments, error: BaseException) -> None:
        report = switch_off(instruments.power, self.clock, patience_s=3)
        if report.unconfirmed and isinstance(error, InputError):
            raise InputError(f"{error}\n{report.alarm}") from error

    def _open_folder(self, bench: BenchFile, instruments: Instruments) -> None:
        try:
            if not self._resume:
                self.folder = RunFolder(self._out) if self._out else RunFolder.dated(self.plan.protocol.name)
                self.folder.path.mkdir(parents=True, exist_ok=True)
                self._lock(self.folder, 0)
                _require_unused(self.folder.path)
                self._new_recorder()
            folder = self.folder
            self.record = {
                "format_version": FORMAT_VERSION,
                "status": "running",
                "cause": "",
                "reason": "",
                "outputs_off": False,
                "simulated": self.emulated is not None,
                "software_version": version("cellbench"),
                "started_unix_s": self.record.get("started_unix_s", time.time()),
                "ended_unix_s": None,
                "resumes": self.record.get("resumes", -1) + 1,
                "pid": os.getpid(),
                "off_unix_s": {},
                "instruments": {each.place: str(each.identity) for each in instruments.all},
                "warnings": self._warnings,
                "summary": None,
                "timing": None,
                **self.plan.to_record(bench),
            }
            folder.clear_signs_of_life()
            folder.pulse.touch()
            folder.write_record(self.record)
            folder.hold_reserve()
            self._recorder.open()
        except OSError as error:
            raise InputError(
                f"cannot write the run folder {self._out or DEFAULT_LOGS}: {error.strerror}"
            ) from None
        instruments.note_run_folder(folder.path)

    def _drive(self, start: Start) -> None:
        clock, supervisor, loop = self.clock, self._supervisor, None
        ending: BaseException | str = "the run did not start"
        try:
            supervisor.folder = self.folder
            if not self.emulated:
                supervisor.heartbeat = Heartbeat(self.folder)
            self._listener.on_start(self.folder, self.record, lambda: loop.latest if loop else None)
            clock.forget_gaps()
            clock.on_wait = supervisor.attend
            loop = Loop(self.plan, start, clock, self._estimator, self._recorder, supervisor)
            loop.on_sample = self._courier.send if self._courier else None
            ending = loop.run()
        except BaseException as error:
            ending = error
        clock.on_wait = supervisor.keep_alive
        report = switch_off(start.instruments.power, clock, on_doubt=self._raise_alarm)
        try:
            self._write_ending(loop, ending, report)
        finally:
            start.instruments.close()
            if supervisor.heartbeat:
                supervisor.heartbeat.release(is_off=not report.unconfirmed)
            with suppress(OSError):
                if not self.folder.watchdog_log.stat().st_size and not report.unconfirmed:
                    self.folder.watchdog_log.unlink()
        if isinstance(ending, BaseException) and self.record["status"] == "crashed":
            self.error = ending

    def _raise_alarm(self, doubt: str) -> None:
        self._recorder.add_event(
            {"kind": "alarm", "message": f"OFF IS NOT CONFIRMED YET; still trying. {doubt}"}
        )

    def _write_ending(self, loop: Loop | None, ending: BaseException | str, report: OffReport) -> None:
        status, cause, reason = _classify(ending)
        if report.unconfirmed:
            status, cause = (
                ("tripped", "off-unconfirmed") if status in ("finished", "stopped") else (status, cause)
            )
            reason = f"{reason}. {report.alarm}"
        if loop:
            with suppress(Trip):
                loop.finish()
            loop.report(
                {"tripped": "trip", "crashed": "crash", "stopped": "stop"}.get(status, "finish"), reason
            )
        self._recorder.close()
        self.record |= {
            "status": status,
            "cause": cause,
            "reason": reason,
            "outputs_off": not report.unconfirmed,
            "ended_unix_s": time.time(),
            "off_unix_s": report.confirmed_unix_s,
            "summary": self._recorder.totals.summary(),
            "timing": loop.schedule.figures() if loop else None,
        }
        try:
            self.folder.write_record(self.record)
            self.folder.clear_signs_of_life()
        except OSError as error:
            self._listener.on_event({"kind": "warning", "message": f"run.json could not be updated: {error}"})

    def _new_recorder(self) -> Recorder:
        self._recorder = Recorder(
            self.folder, self.plan.cell.capacity_ah, isinstance(self.plan.bench, Simulation)
        )
        self._recorder.on_event = self._listener.on_event
        return self._recorder

    def _lock(self, folder: RunFolder, patience_s: float) -> None:
        try:
            self._cleanup.enter_context(FileLock(folder.lock, timeout=patience_s, thread_local=False))
        except Timeout:
            raise InputError(f"the run in {folder.path} is still going") from None
        except OSError as error:
            raise InputError(f"cannot write to {folder.path}: {error.strerror}") from None


def _require_unused(path: Path) -> None:
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file; --out names the run folder")
    folder = RunFolder(path)
    if any(each.exists() for each in (folder.record, folder.samples, folder.events, folder.cycles)):
        raise InputError(f"{path} already holds a run, which is never overwritten; choose another --out")


def _classify(ending: BaseException | str) -> tuple[str, str, str]:
    """Status, cause and reason."""
    if isinstance(ending, str):
        return "finished", "protocol-end", ending
    if isinstance(ending, Trip):
        return "tripped", ending.cause, str(ending)
    if isinstance(ending, StopRun | KeyboardInterrupt):
        return "stopped", "operator", str(ending) or "stopped by the operator"
    return "crashed", "error", f"unexpected error: {ending!r}"
