"""One sample through the filter. Live samples and replay both call `run`."""

import math

import numpy as np
from numpy.typing import NDArray

from estimator import kalman as algebra
from estimator.cases import weigh_cases
from estimator.jit import Array, Record, compiled, entry_point
from estimator.model import (
    CAPACITY,
    EARLY_EMPTY,
    ELECTROLYTE_MOL_M3,
    ELECTROLYTE_P,
    FULL_N,
    FULL_P,
    HYSTERESIS,
    MODEL_ERROR,
    PAPER_PARAMETERS,
    PAPER_STATES,
    REFERENCE_DEGC,
    RESISTANCE_SCALE,
    SOC,
    SPAN_N,
    SPAN_P,
    STATES,
    advance,
    clip,
    set_temperature,
    terminal_voltage,
)
from estimator.start import (
    HIGHEST_SOC,
    HISTORY_S,
    LOST_SOC_SIGMA,
    LOWEST_SOC,
    correct_history,
    error_scale_v,
    revise_history,
    soc_from_voltage,
    start,
)

GAP_S = 300.0
LONGEST_STEP_S = 1e7
IMPOSSIBLE_C_RATE = 200.0
HIGHEST_PLAUSIBLE_V = 100.0
MIN_DEGC, MAX_DEGC = -60.0, 120.0
STOICHIOMETRY_REACH, PAPER_STOICHIOMETRY_REACH = 0.03, 0.5
OUT_SOC, OUT_SIGMA, OUT_CAPACITY, OUT_PREDICTED, OUT_INNOVATION, OUT_DEAD_ZONE, OUT_UPDATE = range(7)


@compiled
def _clean_current(
    model: Record, settings: Record, kalman: Record, voltage_v: float, current_a: float
) -> float:
    """The reading, or the one before if it is missing or is a lone spike that the voltage did not feel."""
    if not abs(current_a) < IMPOSSIBLE_C_RATE * model.nominal[CAPACITY]:
        return float(kalman.current_a)
    expected_step_v = abs(current_a - kalman.current_a) * settings.resistance_ohm
    unfelt = expected_step_v > 0.5 and abs(voltage_v - kalman.voltage_v) < 0.02 * expected_step_v
    kalman.current_rejected = 1.0 if unfelt and model.extended and not kalman.current_rejected else 0.0
    return float(kalman.current_a) if kalman.current_rejected else current_a


@compiled
def _add_process_noise(
    model: Record, settings: Record, kalman: Record, point: Record, dt_s: float, mean_a: float, step_a: float
) -> None:
    rated_ah = model.nominal[CAPACITY]
    hours = min(dt_s, GAP_S) / 3600
    cycles = abs(mean_a) * dt_s / (3600 * rated_ah)
    for index in range(1, MODEL_ERROR):
        kalman.process_noise[index] = (
            settings.lag_drift_c * rated_ah * point.gain[index]
        ) ** 2 * hours + 1e-18
    # The current changed at some unknown moment between the two samples.
    miscounted = step_a * min(dt_s, 10.0) / (3600 * rated_ah)
    kalman.process_noise[SOC] = settings.soc_drift**2 * hours + miscounted**2 / 12
    kalman.process_noise[HYSTERESIS] = settings.hysteresis_drift_per_cycle**2 * min(cycles, 1.0) + 1e-18
    error_v = error_scale_v(model, settings, point) * (
        settings.error_at_rest + settings.error_per_volt * min(point.overpotential_v, 2.0)
    )
    kalman.process_noise[MODEL_ERROR] = error_v**2 * (1 - point.decay[MODEL_ERROR] ** 2)
    if settings.adapts_parameters:
        drifting = (
            (CAPACITY, settings.capacity_sigma * rated_ah, settings.capacity_drift_per_cycle * rated_ah),
            (RESISTANCE_SCALE, settings.resistance_sigma, settings.resistance_drift_per_cycle),
            (EARLY_EMPTY, settings.early_empty_sigma, settings.early_empty_drift_per_cycle),
        )
        for index, first_sigma, drift in drifting:
            # Drift stops at the first guess's uncertainty, so that it stays bounded while nothing is learnt.
            if kalman.parameter_covariance[index, index] < first_sigma**2:
                kalman.parameter_covariance[index, index] += drift**2 * min(cycles, 1.0)


@compiled
def _default_step(
    model: Record,
    settings: Record,
    kalman: Record,
    point: Record,
    dt_s: float,
    voltage_v: float,
    current_a: float,
) -> None:
    step_a = current_a - kalman.current_a
    gap = dt_s > GAP_S
    fresh = not kalman.started
    if fresh:
        guess, sigma = settings.soc0, settings.soc0_sigma
    else:
        guess, sigma = math.nan, LOST_SOC_SIGMA
        mean_a = current_a
        if gap and abs(step_a) > 0.2 * abs(current_a):  # not the same step logged sparsely: assume a rest
            mean_a = 0.0
        advance(model, point, dt_s, mean_a)
        _add_process_noise(model, settings, kalman, point, dt_s, mean_a, step_a)
        algebra.predict_covariance(kalman, point)
        algebra.predict_sensitivity(kalman, point)
        kalman.age_s += dt_s
        if kalman.age_s < HISTORY_S:
            revise_history(settings, kalman, point, dt_s, mean_a)
        if mean_a != current_a:
            advance(model, point, 0.5, current_a)
        point.state[SOC] = clip(point.state[SOC], LOWEST_SOC, HIGHEST_SOC)

    full = False
    for _ in range(2):
        if fresh:
            trusted_v = voltage_v if settings.uses_voltage or math.isnan(guess) else math.nan
            full = start(model, settings, kalman, point, guess, sigma, trusted_v, current_a)
        predicted_v = terminal_voltage(model, point, current_a)
        innovation_v = voltage_v - predicted_v
        state_variance = algebra.state_voltage_variance(kalman, point)
        parameter_variance = algebra.parameter_voltage_variance(kalman, point)
        noise_v = error_scale_v(model, settings, point) * (
            settings.noise_at_rest + settings.noise_per_volt * point.overpotential_v
        )
        noise_v += settings.depletion_noise * abs(point.depletion_v)
        # A voltage read during a change of current may belong to either side of it.
        noise = noise_v**2 + (0.0 if fresh else 0.3 * settings.resistance_ohm * step_a) ** 2
        sigma_v = math.sqrt(state_variance + parameter_variance + noise)
        ceiling_v = settings.gate_ceiling_sigmas * sigma_v
        if fresh or not settings.uses_voltage or math.isnan(voltage_v):
            break
        # A gate that stays shut means that the SOC is wrong, not the samples: start again from the voltage.
        counted_s = min(dt_s, settings.reopen_after_s / 3.5)
        if abs(innovation_v) > ceiling_v:
            kalman.doubt_s += math.copysign(counted_s, innovation_v)
        else:
            kalman.doubt_s -= clip(kalman.doubt_s, -counted_s, counted_s)
        fresh = abs(kalman.doubt_s) >= settings.reopen_after_s or (gap and abs(innovation_v) > ceiling_v)
        if not fresh:
            break

    noise_time_s = min(settings.noise_time_s, 1 + settings.noise_time_growth * kalman.age_s)
    noise *= 1.0 if fresh else max(1.0, noise_time_s / max(dt_s, 1e-4))
    dead_zone_v = clip(
        algebra.dead_zone_v(kalman, point, state_variance + noise),
        settings.gate_floor_sigmas * sigma_v,
        ceiling_v,
    )
    updates = False
    if (settings.uses_voltage or (fresh and math.isnan(guess))) and not (full or math.isnan(voltage_v)):
        if abs(innovation_v) > ceiling_v:  # the wilder an outlier, the less it counts
            noise = (noise + sigma_v**2) * (innovation_v / ceiling_v) ** 4
        updates = settings.adapts_parameters and (
            abs(innovation_v) < dead_zone_v or not settings.has_dead_zone
        )
        variance = state_variance + noise
        algebra.correct_states(kalman, point, innovation_v, variance)
        algebra.correct_sensitivity(kalman, variance)
        if kalman.age_s < HISTORY_S:
            correct_history(kalman, point, variance)
        if updates:
            variance += parameter_variance
            algebra.correct_parameters(model, kalman, point, innovation_v, variance, STOICHIOMETRY_REACH)
        point.state[SOC] = clip(point.state[SOC], LOWEST_SOC, HIGHEST_SOC)
    kalman.predicted_v, kalman.dead_zone_v, kalman.updated = predicted_v, dead_zone_v, 1.0 if updates else 0.0


@compiled
def _paper_step(
    model: Record,
    settings: Record,
    kalman: Record,
    point: Record,
    dt_s: float,
    voltage_v: float,
    current_a: float,
) -> None:
    """Algorithm 1 of the paper."""
    if not kalman.started:
        soc, sigma = settings.soc0, settings.soc0_sigma
        advance(model, point, 0.0, current_a)
        if math.isnan(soc):
            known = not math.isnan(voltage_v)
            soc = soc_from_voltage(model, settings, kalman, point, voltage_v, current_a) if known else 0.5
        for index in range(STATES):
            point.state[index] = kalman.process_noise[index] = 0.0
        point.state[SOC] = clip(soc, 0.0, 1.0)
        kalman.covariance[SOC, SOC] = sigma**2
        kalman.process_noise[SOC] = settings.soc_noise**2
        for index in range(1, PAPER_STATES):
            electrolyte = index >= ELECTROLYTE_P
            unit = ELECTROLYTE_MOL_M3 if electrolyte else 1.0
            noise = settings.electrolyte_noise if electrolyte else settings.surface_noise
            kalman.covariance[index, index] = (settings.lag_sigma * unit) ** 2
            kalman.process_noise[index] = (noise * unit) ** 2

    advance(model, point, dt_s, current_a)
    point.state[SOC] = clip(point.state[SOC], LOWEST_SOC, HIGHEST_SOC)
    algebra.predict_covariance(kalman, point)
    kalman.predicted_v = terminal_voltage(model, point, current_a)
    innovation_v = voltage_v - kalman.predicted_v
    noise = settings.voltage_noise_v**2
    variance = algebra.state_voltage_variance(kalman, point) + noise
    kalman.dead_zone_v = algebra.dead_zone_v(kalman, point, variance)
    kalman.updated = 0.0
    if not settings.uses_voltage or math.isnan(voltage_v):
        return
    algebra.correct_states(kalman, point, innovation_v, variance)
    if settings.adapts_parameters and (abs(innovation_v) < kalman.dead_zone_v or not settings.has_dead_zone):
        kalman.updated = 1.0
        for index in range(PAPER_PARAMETERS):
            kalman.parameter_covariance[index, index] += (
                settings.parameter_noise * model.nominal[index]
            ) ** 2
        residual_v = voltage_v - terminal_voltage(model, point, current_a)
        variance = algebra.parameter_voltage_variance(kalman, point) + noise
        algebra.correct_parameters(model, kalman, point, residual_v, variance, PAPER_STOICHIOMETRY_REACH)


@entry_point
def run(
    models: NDArray[np.void],
    all_settings: NDArray[np.void],
    kalmans: NDArray[np.void],
    points: NDArray[np.void],
    samples: Array,
    out: Array,
) -> None:
    """Filter rows of (time, voltage, current, temperature) into rows of `COLUMNS`."""
    model: Record = models[0]
    settings: Record = all_settings[0]
    kalman: Record = kalmans[0]
    point: Record = points[0]
    for row in range(len(samples)):
        time_s, voltage_v, temperature_degc = samples[row, 0], samples[row, 1], samples[row, 3]
        if not 0 < voltage_v < HIGHEST_PLAUSIBLE_V:
            voltage_v = math.nan
        current_a = _clean_current(model, settings, kalman, voltage_v, samples[row, 2])
        dt_s = time_s - kalman.time_s
        dt_s = min(dt_s, LONGEST_STEP_S) if 0 < dt_s < math.inf else 0.0
        if not (model.extended and MIN_DEGC < temperature_degc < MAX_DEGC):
            temperature_degc = point.temperature_degc if kalman.started else REFERENCE_DEGC
        if temperature_degc != point.temperature_degc or not kalman.started:
            set_temperature(model, point, temperature_degc)

        if model.extended:
            _default_step(model, settings, kalman, point, dt_s, voltage_v, current_a)
        else:
            _paper_step(model, settings, kalman, point, dt_s, voltage_v, current_a)
        kalman.started, kalman.current_a, kalman.voltage_v = 1.0, current_a, voltage_v
        if math.isfinite(time_s):
            kalman.time_s = time_s

        soc, variance, capacity_ah = weigh_cases(model, settings, kalman, point)
        out[row, OUT_SOC] = clip(soc, 0.0, 1.0)
        out[row, OUT_SIGMA] = math.sqrt(clip(variance, 1e-18, 1.0))
        out[row, OUT_CAPACITY] = capacity_ah
        out[row, OUT_PREDICTED] = kalman.predicted_v
        out[row, OUT_INNOVATION] = 0.0 if math.isnan(voltage_v) else voltage_v - kalman.predicted_v
        out[row, OUT_DEAD_ZONE] = kalman.dead_zone_v
        out[row, OUT_UPDATE] = kalman.updated
        for column, parameter in enumerate((SPAN_P, SPAN_N, FULL_P, FULL_N)):
            out[row, OUT_UPDATE + 1 + column] = point.parameters[parameter]
