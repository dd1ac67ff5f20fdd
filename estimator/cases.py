"""What the filter reports: an average over four cases, weighted by how well each explains the data.

The filter allows for an aged cell and for an offset in the current sensor, and pays for that freedom by
following some of the model's error. Usually one or both are absent. Conditioning its Gaussian on that gives
the other three cases without running more filters, and the Savage-Dickey ratio gives their weights.
"""

import math

from estimator.jit import Record, compiled
from estimator.model import CAPACITY, CURRENT_OFFSET, PARAMETERS, SOC


@compiled
def _covariance_with_soc(kalman: Record, parameter: int) -> float:
    total = 0.0
    for other in range(PARAMETERS):
        total += kalman.parameter_covariance[parameter, other] * kalman.sensitivity[other, SOC]
    return total


@compiled
def _plausibility(settings: Record, change_ah: float, variance: float) -> float:
    """Cells lose capacity, which a Gaussian prior cannot say: a gain counts against its case."""
    gained = 0.5 + 0.5 * change_ah / math.sqrt(change_ah * change_ah + abs(variance) + 1e-30)
    return float(1 - gained + gained / settings.capacity_gain_odds)


@compiled
def weigh_cases(model: Record, settings: Record, kalman: Record, point: Record) -> tuple[float, float, float]:
    """(SOC, its variance, capacity)."""
    variance = kalman.covariance[SOC, SOC]
    if not (model.extended and settings.adapts_parameters):
        return point.state[SOC], variance, point.parameters[CAPACITY]
    for parameter in range(PARAMETERS):
        variance += _covariance_with_soc(kalman, parameter) * kalman.sensitivity[parameter, SOC]

    rated_ah, covariance = model.nominal[CAPACITY], kalman.parameter_covariance
    soc_capacity = _covariance_with_soc(kalman, CAPACITY)
    soc_offset = _covariance_with_soc(kalman, CURRENT_OFFSET)
    own, shared = covariance[CAPACITY, CAPACITY], covariance[CAPACITY, CURRENT_OFFSET]
    # "Nominal" is a narrow prior, applied as a measurement of no change.
    capacity_variance = own + (settings.nominal_capacity_sigma * rated_ah) ** 2
    offset_variance = (
        covariance[CURRENT_OFFSET, CURRENT_OFFSET] + (settings.nominal_offset_sigma_c * rated_ah) ** 2
    )
    change_ah, offset_a = point.parameters[CAPACITY] - rated_ah, point.parameters[CURRENT_OFFSET]
    capacity_odds = settings.nominal_capacity_odds * settings.capacity_sigma * rated_ah
    offset_odds = settings.nominal_offset_odds * settings.offset_sigma_c * rated_ah

    total = _plausibility(settings, change_ah, own)  # the filter's own case
    soc_shift = spread = capacity_shift_ah = 0.0
    for case in range(3):
        # The inverse covariance [[a, b], [b, c]] of what this case holds nominal.
        if case == 0:
            a, b, c = 1 / capacity_variance, 0.0, 0.0
            odds = capacity_odds * math.sqrt(a)
        elif case == 1:
            a, b, c = 0.0, 0.0, 1 / offset_variance
            odds = offset_odds * math.sqrt(c)
            odds *= _plausibility(settings, change_ah - shared * c * offset_a, own - shared * shared * c)
        else:
            inverse = 1 / (capacity_variance * offset_variance - shared * shared)
            a, b, c = offset_variance * inverse, -shared * inverse, capacity_variance * inverse
            odds = capacity_odds * offset_odds * math.sqrt(inverse)
        pull_capacity, pull_offset = a * change_ah + b * offset_a, b * change_ah + c * offset_a
        weight = odds * math.exp(-0.5 * min(change_ah * pull_capacity + offset_a * pull_offset, 200.0))
        shift = soc_capacity * pull_capacity + soc_offset * pull_offset
        explained = a * soc_capacity**2 + 2 * b * soc_capacity * soc_offset + c * soc_offset**2
        total += weight
        soc_shift += weight * shift
        spread += weight * (shift * shift - explained)
        capacity_shift_ah += weight * (own * pull_capacity + shared * pull_offset)
    soc_shift /= total
    return (
        point.state[SOC] - soc_shift,
        variance + spread / total - soc_shift**2,
        point.parameters[CAPACITY] - capacity_shift_ah / total,
    )
