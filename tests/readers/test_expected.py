"""Every case of exports/expected.json, through `inspect --json`."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import polars as pl
import pytest

from bgforecast.errors import InputError
from bgforecast.readers import read

CASES = json.loads((Path(__file__).parent / "exports" / "expected.json").read_text())
CAUSES = {"libreview/nl_ambiguous_dates.csv": "read.dayfirst", "tidepool/web_export_truncated.json": "incomplete"}
PRIVATE = (
    *("Tamsin", "Quillfeather", "Casilda", "Larkspindle", "Pennywhistle", "Brumevent", "Tauwetter", "Morgentau"),
    *("Wrenfield", "Fjellbekk", "Vespertini", "Heathersedge", "Ashgrove", "1979"),
    *("8ZZ0Q1", "ZZ0000001H", "00000000-", "900001", "DemoPump"),
)


def wall_clock(cohort, text):
    offset = cohort.readings["utc_offset_min"][0] if text.endswith("Z") else 0
    return datetime.fromisoformat(text.removesuffix("Z")) + timedelta(minutes=offset)


def basal_units(cohort, window):
    start, end = (wall_clock(cohort, text) for text in window)
    rates = cohort.events.filter(kind="basal")
    hours = (pl.col("time").shift(-1).fill_null(end).clip(start, end) - pl.col("time").clip(start, end)).dt
    return rates.select((pl.col("amount") * hours.total_seconds() / 3600).sum()).item()


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if isinstance(case, dict)])
def test_export(name, exports, run_inspect):
    expected = dict(CASES[name])
    result = run_inspect(exports / name, "--json")
    document, cohort = json.loads(result.stdout), read(exports / name)
    (found,) = document["subjects"]
    assert (document["format"], found["subject"]) == (name.split("/")[0], "person-1")
    assert not [word for word in PRIVATE if word.lower() in result.output.lower()]
    if window := expected.pop("basal_window", None):
        found["basal_u"] = basal_units(cohort, window)
    if parts := expected.pop("extended", None):
        spread = cohort.events.filter(pl.col("duration_min") > 0, kind="bolus", tag="extended")
        wanted = [(wall_clock(cohort, part["start"]), part["minutes"], part["units"]) for part in parts]
        assert spread.select("time", "duration_min", "amount").rows() == wanted
    if ordered := expected.pop("ordered_mgdl", None):
        after_jump = pl.col("time") >= cohort.events.filter(kind="clock_jump")["time"].item()
        assert cohort.readings.sort(after_jump, "excluded", "time")["glucose"].to_list() == ordered
    for key, value in expected.items():
        if isinstance(value, str):
            assert found[key] == (None if value.startswith("refuse") else value), key
        else:
            assert found[key] == pytest.approx(value, abs=0.01 if key == "mean_mgdl" else 0.001), key


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if isinstance(case, str)])
def test_refusal(name, exports, run_inspect):
    with pytest.raises(InputError, match=CAUSES[name]) as refusal:
        run_inspect(exports / name, "--json")
    assert Path(name).name in str(refusal.value)
