from pathlib import Path

import pytest

import bgforecast
from bgforecast.readers import ahead, detect

EXPORT = Path(__file__).parent / "exports/clarity/en_low_high_events.csv"


def test_what_was_read_ahead_is_the_same_cohort_and_is_not_read_again(monkeypatch):
    expected = bgforecast.read(EXPORT)
    monkeypatch.delattr(detect, "read_path")
    with ahead.reading_ahead(str(EXPORT), {}):
        cohort = bgforecast.read(EXPORT)
    for name in ("readings", "events", "subjects"):
        assert getattr(cohort, name).equals(getattr(expected, name))
    for name in ("format", "warnings", "facts", "concerned"):
        assert getattr(cohort, name) == getattr(expected, name)
    assert cohort.fingerprint() == expected.fingerprint()


def test_bad_data_gets_the_same_message(monkeypatch, tmp_path):
    monkeypatch.delattr(detect, "read_path")
    missing = tmp_path / "missing.csv"
    with ahead.reading_ahead(missing, {}), pytest.raises(bgforecast.InputError, match="no such file or folder"):
        bgforecast.read(missing)


def test_other_options_are_not_given_that_result():
    with ahead.reading_ahead(EXPORT, {}), pytest.raises(bgforecast.InputError):
        bgforecast.read(EXPORT, format="ohio")


def test_the_data_is_read_here_if_the_second_process_dies():
    with ahead.reading_ahead(EXPORT, {}):
        _, child = ahead._under_way[EXPORT]
        child.kill()
        assert bgforecast.read(EXPORT).format == "clarity"
