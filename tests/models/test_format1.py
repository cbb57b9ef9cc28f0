"""Models saved in format 1 must go on loading and answering as they did. Never rewrite the files in format1/.

Each was trained for one epoch on three simulated people; glucose.csv is the simulated record that they are asked about.
"""

import json
from pathlib import Path

import pytest

import bgforecast
from bgforecast.config.resolve import model_names

FOLDER = Path(__file__).with_name("format1")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture(scope="module")
def cohort():
    return bgforecast.read(FOLDER / "glucose.csv")


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_model_repeats_its_answers(name, cohort):
    model = bgforecast.load(FOLDER / name)
    for case in EXPECTED[name]:
        if isinstance(model, bgforecast.Forecaster):
            forecast = model.predict(cohort, **case["asked"])
            for column, values in case["answer"].items():
                assert forecast[column].to_list() == pytest.approx(values, abs=1e-4 if "p_low" in column else 0.01)
        else:
            assert model.recommend(cohort, **case["asked"]).amount == pytest.approx(case["answer"], abs=0.01)


def test_every_model_has_a_stored_example():
    assert {f"{task}-{model}" for task in ("forecast", "recommend") for model in model_names(task)} <= set(EXPECTED)
