import numpy as np
import pytest
from scipy.special import expit

from bgforecast.models.uncertainty import Bands, LowRisk


def test_a_band_ends_on_the_conformal_rank_of_each_side():
    # Of 399 errors, −99 to 299, the 380th from either end: ceil(400 × 0.95). A missing target counts for nothing.
    errors = np.append(np.arange(-99.0, 300), np.nan)[:, None]
    now, distances = np.full(400, 120.0), np.full((400, 1, 2), 2.0)
    assert Bands.fit(now, errors, distances).apply(now, distances)[0, 0] == pytest.approx([80, 280])


def test_new_errors_are_covered_nine_times_in_ten_wherever_glucose_starts():
    random = np.random.default_rng(0)
    now, spread = np.repeat([70.0, 150, 300], 5000), np.repeat([5.0, 15, 40], 5000)[:, None]
    seen, new = (spread * (random.gamma(3, size=(15_000, 1)) - 3) for _ in range(2))
    distances = np.ones((15_000, 1, 2))
    below, above = np.moveaxis(Bands.fit(now, seen, distances).apply(now, distances), -1, 0)
    assert ((-below <= new) & (new <= above)).reshape(3, -1).mean(axis=1) == pytest.approx([0.9] * 3, abs=0.025)


def test_the_chance_of_a_low_recovers_a_planted_curve():
    random = np.random.default_rng(0)
    margin = random.uniform(-4, 4, 20_000)
    risk = LowRisk.fit(margin, random.random(20_000) < expit(1.5 * margin - 1))
    assert (risk.intercept, risk.slope) == pytest.approx((-1, 1.5), abs=0.1)
