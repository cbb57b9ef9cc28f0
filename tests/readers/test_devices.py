"""Traps of the device exports that expected.json has no number for."""

import csv
import json
import zipfile
from datetime import datetime, timedelta

import pytest
import xlsxwriter

from bgforecast.errors import InputError
from bgforecast.readers import read

CARELINK = (
    *("Index", "Date", "Time", "New Device Time", "Basal Rate (U/h)", "Temp Basal Amount", "Temp Basal Type"),
    *("Temp Basal Duration (h:mm:ss)", "Bolus Type", "Bolus Volume Selected (U)", "Bolus Volume Delivered (U)"),
    *("Bolus Duration (h:mm:ss)", "Bolus Source", "BWZ Carb Input (exchanges)", "Sensor Glucose (mg/dL)"),
)


def carelink(*rows):
    """Rows as (day of May 2024, time, {column number: cell})."""
    lines = (
        ",".join([str(index), f"2024/05/{day:02}", time, *(str(cells.get(i, "")) for i in range(3, len(CARELINK)))])
        for index, (day, time, cells) in enumerate(reversed(rows))
    )
    return "\n".join([",".join(CARELINK), *lines, ""])


@pytest.mark.parametrize(
    ("name", "boluses"),
    [
        ("carelink/780g_mmol_daily_total.csv", [("12:02", 4.6, None, 46), ("12:33", 0.425, "automatic", 0)]),
        ("glooko/en_mmol_split_files.zip", [("06:50", 4.8, "extended", 58), ("09:16", 3.1, None, 0)]),
        ("tidepool/web_export.xlsx", [("08:47", 2.5, "extended", 38), ("08:47", 1.25, "extended", 0)]),
        (
            "nightscout/treatment_kinds",
            [
                *(("17:58", 4.2, None, 45), ("18:10", 0.3, "automatic", 0), ("18:15", 0.3, "automatic", 0)),
                *(("18:20", 1, "extended", 30), ("18:20", 3, "extended", 0), ("18:28", 0.9, None, 12)),
            ],
        ),
    ],
)
def test_boluses_carry_their_tag_and_the_calculators_carbs(exports, events, name, boluses):
    assert events(read(exports / name), "bolus", "tag", "wizard_carbs") == boluses


def test_clarity_with_an_unknown_kind_of_insulin_assumes_no_bolus(exports, write, person):
    text = (exports / "clarity/en_low_high_events.csv").read_text(encoding="utf-8")
    found = person(write("a.csv", text.replace("Long-Acting", "Pitkävaikutteinen")))
    assert (found["bolus_u"], found["untyped_insulin_u"]) == (None, 21)


def test_clarity_uses_one_of_phone_and_receiver(exports, write):
    text = (exports / "clarity/en_low_high_events.csv").read_text(encoding="utf-8")
    cohort = read(write("a.csv", text + "32,2025-02-17 9:26:15,EGV,,,,Receiver,394,,,,,876600,8ZZ0Q1\n"))
    assert cohort.readings["excluded"].to_list() == [False] * 14 + [True]
    assert "clock_jump" not in cohort.events["kind"]


def test_libreview_with_the_order_of_dates_given(exports, person):
    found = person(exports / "libreview/nl_ambiguous_dates.csv", dayfirst=True)
    assert (found["readings"], found["first"], found["last"]) == (10, "2024-04-03T09:07:00", "2024-04-03T11:22:00")
    assert found["mean_mgdl"] == pytest.approx(118.18, abs=0.01)


def test_libreview_dates_cannot_be_later_than_the_export(exports, write, person):
    text = (exports / "libreview/nl_ambiguous_dates.csv").read_text(encoding="utf-8")
    assert person(write("b.csv", text.replace("05-06-2024", "03-03-2024").replace("03-04-", "02-11-")))["first"] == (
        "2024-02-11T09:07:00"
    )


def test_libreview_keeps_doses_and_meals_of_unknown_size(exports, events):
    path = exports / "libreview/fr_mmol_month_first.csv"
    assert events(read(path), "bolus") == [("22:30", 3.5), ("23:40", None)]
    assert events(read(path, grams_per_exchange=10), "carbs") == [("22:30", 32.5), ("23:40", None), ("00:30", 15)]


def test_libre_desktop_layout(write, person):
    header = (
        "ID|Time|Record Type|Historic Glucose (mmol/L)|Scan Glucose (mmol/L)|Non-numeric Rapid-Acting Insulin|"
        "Rapid-Acting Insulin (units)|Non-numeric Food|Carbohydrates (grams)|Non-numeric Long-Acting Insulin|"
        "Long-Acting Insulin (units)|Notes|Strip Glucose (mmol/L)|Ketone (mmol/L)"
    )
    text = f"Ann Ode\n{header}\n1|2018/05/20 10:00|0|5,0\n2|2018/05/20 10:05|4||||2||30||12\n"
    found = person(write("a.txt", text.replace("|", "\t")))
    assert [found[key] for key in ("readings", "bolus_u", "carbs_g", "long_acting_u")] == [1, 2, 30, 12]


def test_carelink_micro_boluses_take_the_place_of_the_schedule(exports, events):
    rates = events(read(exports / "carelink/770g_microboluses.csv"), "basal")
    assert rates == [("18:00", 1.15), ("18:02", 1.8), ("18:07", 2.4), ("18:12", 1.5), ("18:17", 0.9), ("18:22", 0)]


def test_carelink_daily_totals_count_only_once_the_day_is_over(write):
    total = {8: "Normal", 12: "CLOSED_LOOP_AUTO_INSULIN"}
    rows = [(1, "00:00:00", {4: 0.8}), (1, "00:00:00", total | {10: 24}), (2, "00:00:00", total | {10: 48})]
    cohort = read(write("a.csv", carelink(*rows, (2, "23:00:00", {14: 100}))))
    assert cohort.events.select("kind", "time", "amount").rows() == [("basal", datetime(2024, 5, 2), 1)]


def test_carelink_rate_temp_cancelled_square_and_exchanges(write, events, person):
    square = {8: "Square", 9: 4, 11: "02:00:00"}
    path = write(
        "a.csv",
        carelink(
            (1, "08:00:00", {4: 1}),
            (1, "09:00:00", {5: 2.5, 6: "Rate", 7: "00:30:00"}),
            (1, "10:00:00", square | {13: 3}),
            (1, "10:30:00", square | {10: 1}),
        ),
    )
    assert events(read(path), "basal") == [("08:00", 1), ("09:00", 2.5), ("09:30", 1)]
    assert events(read(path), "bolus", "duration_min", "wizard_carbs") == [("10:00", 1, 30, None)]
    assert (person(path)["carbs_g"], person(path, grams_per_exchange=12)["carbs_g"]) == (None, 36)


def test_carelink_clock_set_back(write):
    rows = [(1, f"{time}:00", {14: 100 + i}) for i, time in enumerate(("09:55", "10:20", "10:50", "10:25", "11:05"))]
    cohort = read(write("a.csv", carelink(*rows, (1, "11:00:00", {3: "2024/05/01 10:00:00"}))))
    assert cohort.readings["excluded"].to_list() == [False, True, True, True, False]
    assert cohort.events.select("kind", "time").rows() == [("clock_jump", datetime(2024, 5, 1, 11))]


def site(write, treatments, zone="ETC/GMT+4"):
    store = {
        name: {"timezone": zone, "basal": [{"time": "00:00", "value": rate}, {"time": "08:00", "value": 2 * rate}]}
        for name, rate in (("Usual", 1), ("Ill", 3))
    }
    write("profile.json", [{"startDate": "2024-01-01T00:00:00Z", "defaultProfile": "Usual", "store": store}])
    write("entries.json", [{"type": "sgv", "sgv": 100, "dateString": "2024-05-01T16:00:00Z"}])
    dated = [{"created_at": f"2024-05-01T{time}:00Z"} | fields for time, fields in treatments]
    return read(write("treatments.json", dated).parent)


def test_nightscout_profile_switches(write, events):
    switch = {"eventType": "Profile Switch"}
    cohort = site(
        write,
        [
            ("10:00", {"eventType": "Note"}),
            ("13:00", switch | {"profile": "Usual", "percentage": 150, "duration": 30}),
            ("14:00", switch | {"profile": "Ill", "timeshift": 3}),
        ],
    )
    expected = [("06:00", 1), ("08:00", 2), ("09:00", 3), ("09:30", 2), ("10:00", 3), ("11:00", 6)]
    assert events(cohort, "basal") == expected


def test_nightscout_delivered_amounts_and_late_entries(write, events):
    temp = {"eventType": "Temp Basal", "rate": 3, "duration": 30, "durationInMilliseconds": 360_000, "amount": 0.25}
    meal = {"eventType": "Carb Correction", "carbs": "20", "userEnteredAt": "2024-05-01T15:00:00Z"}
    cohort = site(write, [("13:00", temp), ("14:00", meal)], zone="UTC")
    assert events(cohort, "basal") == [("13:00", 2.5), ("13:06", 2)]
    assert events(cohort, "carbs") == [("15:00", 20)]


def test_nightscout_without_treatments_has_no_basal(write):
    assert site(write, []).events.is_empty()


def test_nightscout_cut_short_and_a_second_uploader(write):
    start = datetime(2024, 5, 1)
    entries = [
        {"sgv": 100 + i % 50, "device": device, "dateString": f"{start + timedelta(minutes=5 * i + lag)}Z"}
        for i in range(601)
        for device, lag in (("share", 0), ("loop", 1))
    ]
    write("entries.json", entries)
    doses = [{"insulin": 0.1, "created_at": f"{start + timedelta(minutes=2000 + 10 * i)}Z"} for i in range(100)]
    cohort = read(write("treatments.json", doses).parent, timezone="UTC")
    assert cohort.readings["excluded"].not_().sum() == 201
    assert "cut short" in cohort.warnings[0]


def test_tidepool_basal_of_doubtful_duration_is_left_unknown(write):
    reading = {"type": "cbg", "time": "2024-05-01T10:00:00Z", "value": 5.5, "units": "mmol/L"}
    cohort = read(write("a.json", [reading, reading | {"type": "basal", "rate": 1, "duration": 600}]))
    assert cohort.events.is_empty()
    assert "milliseconds" in " ".join(cohort.warnings)


def test_tidepool_meal_in_wizard_and_food_counts_once(exports, write, person):
    records = json.loads((exports / "tidepool/api_mmol_milliseconds.json").read_text())
    food = {"type": "food", "time": "2024-12-17T23:56:00Z", "nutrition": {"carbohydrate": {"net": 64}}}
    assert person(write("a.json", [*records, food]))["carbs_g"] == 80


def test_tidepool_workbook_with_a_visible_error_sheet(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        book.add_worksheet("EXPORT ERROR").write(0, 0, "Too large")
        book.add_worksheet("CGM").write_row(0, 0, ["Zulu Time", "Value", "Units"])
    with pytest.raises(InputError, match="incomplete"):
        read(tmp_path / "a.xlsx")


def test_glooko_rezipped_in_german_with_injections_and_missing_basal(tmp_path, person):
    title = "Name:Ann Ode,Datumsbereich:03.04.2024 - 04.04.2024\n"
    files = {
        "cgm_data.csv": 'Zeitstempel,CGM-Glukosewert (mg/dl)\n04.04.2024 00:03,2001\n03.04.2024 23:58,"99,0"',
        "cgm_carbs_data_1.csv": "Zeitstempel,Kohlenhydrate (g)\n03.04.2024 12:00,30",
        "Manual data/food_data_1.csv": "Zeitstempel,Name,Kohlenhydrate (g)\n03.04.2024 12:02,Brot,30",
        "Manual data/manual_insulin_data_1.csv": "Zeitstempel,Name,Wert,Insulintyp\n03.04.2024 22:00,Tresiba,14,",
        "Insulin data/insulin_data_1.csv": "Zeitstempel,Bolus,Insulin,Basal\n03.04.2024 23:59,0,24,24",
    }
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("__MACOSX/top/._cgm_data.csv", b"\x00\x05")
        for name, text in files.items():
            archive.writestr(f"top/{name}", title + text + "\n")
    found = person(tmp_path / "a.zip")
    assert (found["first"], found["mean_mgdl"]) == ("2024-04-03T23:58:00", 249.5)
    assert (found["carbs_g"], found["long_acting_u"], found["basal_shortfall_u"]) == (30, 14, 24)


def test_clarity_after_a_spreadsheet(exports, write, tmp_path):
    source = exports / "clarity/en_low_high_events.csv"
    text = source.read_text(encoding="utf-8-sig")
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"strings_to_numbers": True}) as book:
        sheet, clock = book.add_worksheet(), book.add_format({"num_format": "dd/mm/yy hh:mm:ss"})
        for number, row in enumerate(csv.reader(text.splitlines())):
            sheet.write_row(number, 0, row)
            if number and row[1]:
                sheet.write_datetime(number, 1, datetime.fromisoformat(row[1]), clock)
            if row[2] == "Exercise":
                sheet.write_number(number, 10, 45 / 1440, book.add_format({"num_format": "h:mm:ss"}))
    resaved = write("a.csv", "\ufeffï»¿" + text.replace("17T0", "17 ").replace('"', "").replace("\n", "\r"))
    assert read(tmp_path / "a.xlsx").fingerprint() == read(resaved).fingerprint() == read(source).fingerprint()


def test_carelink_legacy_in_dutch(exports, write):
    source = exports / "carelink/paradigm_legacy.csv"
    text = source.read_text(encoding="utf-8").replace("8/23/14", "23-08-14").replace("Date,Time", "Datum,Tijd")
    text = text.replace("Sensor Glucose", "Sensorglucose").replace("Bolus Volume", "Bolusvolume")
    assert read(write("a.csv", text)).fingerprint() == read(source).fingerprint()


def test_tidepool_research_workbook(tmp_path, person):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet("cbg")
        sheet.write_row(0, 0, ["time", "value", "units", "uploadId"])
        sheet.write_row(1, 0, ["2018-05-01T10:00:00.000Z", 5, "mmol/L", "a"])
    found = person(tmp_path / "a.xlsx")
    assert (found["first"], found["mean_mgdl"]) == ("2018-05-01T10:00:00Z", 90.08)
