"""Living the days: people read their sensor, and dose and eat in answer to it."""

from dataclasses import dataclass

import numpy as np

from bgforecast.simulation import hovorka
from bgforecast.simulation.habits import EXTENDED_MIN, Habits
from bgforecast.simulation.hovorka import FAST, INTAKES, LONG, RAPID, STEP_MIN, STEPS_PER_HOUR
from bgforecast.simulation.people import Person, Therapy, column, physiology

SENSOR_LIMITS_MGDL = (40, 400)
SNAPSHOT_STEPS = STEPS_PER_HOUR
EXTENDED_STEPS = EXTENDED_MIN // STEP_MIN
_TARGET_MGDL = 120
_RESCUE_BELOW_MGDL = 70
_SENSOR_LAG_MIN = 8


@dataclass(frozen=True)
class History:
    """What really happened. Arrays are (steps, people) unless noted; glucose is as it was before the step's intake."""

    glucose: np.ndarray
    sensor: np.ndarray  # also where the sensor was off
    bolus_u: np.ndarray  # given at once
    extended_u: np.ndarray  # at the step where an extended bolus starts
    rescue_g: np.ndarray
    intake: np.ndarray  # (steps, people, 5): everything that entered the body
    sensitivity: np.ndarray
    flux: np.ndarray
    snapshots: np.ndarray  # (hours, people, 16): the body's state on the hour
    matrix: np.ndarray  # (people, 18, 14)


def live(people: list[Person], therapy: Therapy, habits: list[Habits]) -> History:
    """Run everyone through their days, a step at a time."""

    def stack(name: str) -> np.ndarray:
        return np.stack([getattr(own, name) for own in habits], axis=1)

    intake, counted_g, extended_share = stack("intake"), stack("counted_g"), stack("extended_share")
    sensitivity, flux, gain, noise = stack("sensitivity"), stack("flux"), stack("sensor_gain"), stack("sensor_noise")
    intake[:, :, RAPID] = stack("basal") / STEPS_PER_HOUR
    asleep, attention, sensor_on = stack("asleep"), stack("attention"), stack("sensor_on")
    # Lows are felt, so they are treated without a sensor too.
    rescue_below = np.where(attention < np.where(asleep, 0.15, 0.5), _RESCUE_BELOW_MGDL, 50)
    looks = sensor_on & (attention < np.where(asleep, 0.015, 0.2))
    correct_above = np.where(looks, column(people, "correct_above_mgdl"), np.inf)
    correct_above[counted_g > 0] = -np.inf

    pump = column(people, "pump")
    steady = np.zeros((len(people), INTAKES))
    steady[np.arange(len(people)), np.where(pump, RAPID, LONG)] = therapy.basal_u_per_h / STEPS_PER_HOUR
    matrix = hovorka.transition(physiology(people))
    state = hovorka.fasting_state(matrix, steady, column(people, "fasting_mgdl"))
    basal_depot_u = hovorka.unabsorbed_u(state)
    dose_step_u = np.where(pump, 0.1, 0.5)
    rescue_size_g = np.clip(np.round(0.22 * column(people, "weight_kg")), 6, 20)

    glucose, sensor, bolus_u, extended_u, rescue_g = np.zeros((5, *counted_g.shape))
    snapshots = np.zeros((len(intake) // SNAPSHOT_STEPS, *state.shape))
    next_correction, next_rescue = np.zeros((2, len(people)), int)
    tissue = hovorka.glucose_mgdl(state)
    for step in range(len(intake)):
        if step % SNAPSHOT_STEPS == 0:
            snapshots[step // SNAPSHOT_STEPS] = state
        glucose[step] = plasma = hovorka.glucose_mgdl(state)
        tissue += (plasma - tissue) * (STEP_MIN / (STEP_MIN + _SENSOR_LAG_MIN))
        sensor[step] = seen = tissue * gain[step] + noise[step]
        for who in (seen > correct_above[step]).nonzero()[0]:
            grams = counted_g[step, who]
            if not grams and step < next_correction[who]:
                continue
            on_board_u = max(hovorka.unabsorbed_u(state)[who] - basal_depot_u[who], 0)
            correction_u = (min(seen[who], SENSOR_LIMITS_MGDL[1]) - _TARGET_MGDL) / therapy.correction_factor[who]
            # As in a pump's calculator, insulin on board is taken off a correction but never off the food.
            correction_u = min(correction_u, max(correction_u - on_board_u, 0))
            dose_u = max(grams / therapy.carb_ratio[who] + correction_u, 0)
            share = extended_share[step, who]
            now_u, later_u = np.round(dose_u * np.array([1 - share, share]) / dose_step_u[who]) * dose_step_u[who]
            if not grams and dose_u < 0.5 * therapy.basal_u_per_h[who]:
                continue
            bolus_u[step, who], extended_u[step, who] = now_u, later_u
            intake[step, who, RAPID] += now_u
            intake[step : step + EXTENDED_STEPS, who, RAPID] += later_u / EXTENDED_STEPS
            if now_u + later_u:
                next_correction[who] = step + 2 * STEPS_PER_HOUR
        for who in (seen < rescue_below[step]).nonzero()[0]:
            if step >= next_rescue[who]:
                # People take more for a deeper low, and never quite the same amount.
                depth = (_RESCUE_BELOW_MGDL - seen[who]) / 40
                rescue_g[step, who] = round(rescue_size_g[who] * (0.7 + depth + attention[step - 1, who] / 2))
                intake[step, who, FAST] += rescue_g[step, who]
                next_rescue[who] = step + 35 // STEP_MIN
                next_correction[who] = step + 2 * STEPS_PER_HOUR
        hovorka.advance(state, matrix, intake[step], sensitivity[step], flux[step])
    sensor = np.clip(np.round(sensor), *SENSOR_LIMITS_MGDL)
    return History(
        glucose, sensor, bolus_u.round(1), extended_u.round(1), rescue_g, intake, sensitivity, flux, snapshots, matrix
    )
