"""Folders: whose files are whose, and one person's files as one record."""

import math
from datetime import datetime, timedelta

import pytest

from bgforecast.errors import InputError
from bgforecast.readers import read
from bgforecast.readers.summary import summarize

CLARITY = "clarity/en_low_high_events.csv"
PUMP = "carelink/770g_microboluses.csv"


def table(first, count, phase=0.0):
    times = (datetime(2024, 1, 1) + timedelta(minutes=5 * i) for i in range(first, first + count))
    rows = (f"{time},{150 + 80 * math.sin(i / 9 + phase):.0f}" for i, time in enumerate(times, first))
    return "time,glucose\n" + "\n".join(rows) + "\n"


def test_overlapping_exports_double_nothing(exports, write, person, tmp_path):
    lines = (exports / CLARITY).read_text(encoding="utf-8").splitlines(keepends=True)
    write("Quillfeather_SN12345_a.csv", "".join(lines[:27]))
    write("Quillfeather_SN12345_b.csv", "".join(lines[:11] + lines[19:]))
    merged, whole = read(tmp_path), read(exports / CLARITY)
    assert merged.readings.equals(whole.readings)
    assert merged.events.sort("time", "kind").equals(whole.events.sort("time", "kind"))
    assert person(tmp_path)["duplicate_boluses"] == 2
    assert not any(word in str(summarize(merged)) for word in ("Quill", "12345"))


@pytest.mark.parametrize("name", [PUMP, "carelink/640g_dual_square_temp_basal.csv", "tidepool/web_export.xlsx"])
def test_a_file_saved_twice_is_the_file(exports, write, tmp_path, name):
    for copy in ("export", "export (1)"):
        write(copy + (exports / name).suffix, exports / name)
    twice, once = read(tmp_path), read(exports / name)
    assert twice.readings.equals(once.readings)
    assert twice.events.sort("time", "kind", "amount").equals(once.events.sort("time", "kind", "amount"))


def test_a_sensor_and_a_pump_are_one_person_and_the_pump_has_the_dose(exports, write, tmp_path, events):
    header = (exports / CLARITY).read_text(encoding="utf-8").splitlines()[0]
    rows = ["1,,FirstName,,Dashiell", "2,,LastName,,Wrenfield", "3,2022-07-26T18:13:00,Insulin,Fast-Acting,,,,,3.4"]
    rows += [f"4,2022-07-26T18:{m}:00,EGV,,,,,{190 + m % 3},,,,,{m * 60},X" for m in range(22, 60, 5)]
    write("sensor/a.csv", "\n".join([header, *rows, ""]))
    write("pump/b.csv", exports / PUMP)
    cohort = read(tmp_path)
    assert (cohort.ids, cohort.format) == (["person-1"], "carelink+clarity")
    assert events(cohort, "bolus", "wizard_carbs") == [("18:09", 3.4, 52)]
    assert cohort.readings.height == 12
    assert cohort.readings["time"].diff().min() >= timedelta(minutes=4)


def test_other_names_are_other_people_unless_told(exports, write, tmp_path):
    write("a.csv", exports / CLARITY)
    write("b.csv", exports / PUMP)
    assert read(tmp_path).ids == ["person-1", "person-2"]
    assert read(tmp_path, people="one").ids == ["person-1"]


def test_only_study_codes_and_listed_ids_are_taken_from_paths(write, tmp_path):
    for phase, name in enumerate(("P07", "jane_doe_1980", "19800102", "alpha")):
        write(f"{name}.csv", table(0, 30, phase))
    write("P07_insulin.csv", "time,bolus\n2024-01-01 00:20,2\n")
    write("subjects.csv", "subject,age\nalpha,30\n")
    cohort = read(tmp_path)
    assert cohort.ids == ["P07", "alpha", "person-1", "person-2"]
    assert cohort.events["subject"].to_list() == ["P07"]


def test_a_subfolder_is_a_person(write, tmp_path):
    write("Ann Ode/january.csv", table(0, 30))
    write("Ann Ode/february.csv", table(100, 30))
    write("Ann Ode/doses.csv", "time,bolus\n2024-01-01 00:20,2\n")
    write("12/cgm.csv", table(0, 30, 2))
    found = {
        person["subject"]: (person["readings"], person["bolus_u"]) for person in summarize(read(tmp_path))["subjects"]
    }
    assert found == {"12": (30, None), "person-1": (60, 2)}


def test_doses_that_could_be_anyones_are_refused(write, tmp_path):
    write("ann.csv", table(0, 30))
    write("bo.csv", table(0, 30, 2))
    write("doses.csv", "time,bolus\n2024-01-01 00:20,2\n")
    with pytest.raises(InputError, match=r"doses\.csv.*read\.people"):
        read(tmp_path)


def test_utc_and_wall_clock_join_only_with_a_zone(write, tmp_path, events):
    write("entries.json", [{"type": "sgv", "sgv": 100, "date": 1704103200000, "utcOffset": 0}])  # 10:00 UTC
    write("doses.csv", "time,bolus\n2024-01-01 11:00,2\n")
    with pytest.raises(InputError, match=r"read\.timezone"):
        read(tmp_path)
    cohort = read(tmp_path, timezone="Europe/Berlin")
    assert cohort.readings["time"].item() == cohort.events["time"].item() == datetime(2024, 1, 1, 11)


def test_a_stray_file_is_skipped_without_being_named(write, tmp_path):
    write("data.csv", table(0, 30))
    write("Jane Doe.csv", "shopping\nmilk\n")
    assert read(tmp_path).warnings == ("File 1: it is in no known format and was skipped.",)
