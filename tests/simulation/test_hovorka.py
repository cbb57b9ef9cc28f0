import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bgforecast.simulation import hovorka

BODY = hovorka.Physiology(*np.array([[70.0], [1.0], [55.0], [40.0]]))


def published(t, y, basal_mu_per_min, meal_mmol):
    """The paper's equations for a 70 kg person, in its own units."""
    q1, q2, s1, s2, insulin, x1, x2, x3 = y
    volume = 0.16 * 70
    glucose = q1 / volume
    uptake = 0.0097 * 70 * min(glucose / 4.5, 1)
    renal = 0.003 * max(glucose - 9, 0) * volume
    gut = meal_mmol * 0.8 * t * np.exp(-t / 40) / 40**2
    return [
        -uptake - x1 * q1 + 0.066 * q2 - renal + gut + 0.0161 * 70 * max(1 - x3, 0),
        x1 * q1 - (0.066 + x2) * q2,
        basal_mu_per_min - s1 / 55,
        (s1 - s2) / 55,
        s2 / 55 / (0.12 * 70) - 0.138 * insulin,
        0.006 * (51.2e-4 * insulin - x1),
        0.06 * (8.2e-4 * insulin - x2),
        0.03 * (520e-4 * insulin - x3),
    ]


@pytest.mark.parametrize(("bolus_u", "carbs_g"), [(0, 0), (1.5, 0), (0, 50), (6, 80)])
def test_steps_follow_the_published_equations(bolus_u, carbs_g):
    fasting = np.array([140.0])
    basal = hovorka.basal_need(BODY, fasting)[0]
    rate = basal * 1000 / 60
    settle = solve_ivp(published, (0, 30_000), np.ones(8), "LSODA", args=(rate, 0), rtol=1e-8)
    start = settle.y[:, -1] + np.eye(8)[2] * 1000 * bolus_u
    minutes = np.arange(5, 361, 5)
    exact = solve_ivp(published, (0, 360), start, t_eval=minutes, args=(rate, carbs_g / 0.18016), rtol=1e-8)

    matrix, steady = hovorka.transition(BODY), np.array([[basal / 12, 0, 0, 0, 0]])
    state, trace = hovorka.fasting_state(matrix, steady, fasting), []
    for minute in minutes:
        hovorka.advance(state, matrix, steady + (minute == 5) * np.array([bolus_u, 0, 0, carbs_g, 0]))
        trace.append(hovorka.glucose_mgdl(state)[0])
    assert trace == pytest.approx(exact.y[0] / (0.16 * 70) * 18.016, abs=1.5)


def test_an_overdose_stays_finite_and_positive():
    matrix = hovorka.transition(BODY)
    state = hovorka.fasting_state(matrix, np.array([[0.03, 0, 0, 0, 0]]), np.array([120.0]))
    for step in range(144):
        hovorka.advance(state, matrix, np.array([[100.0 * (step == 0), 0, 0, 0, 0]]))
        assert 0 < hovorka.glucose_mgdl(state)[0] < 125
