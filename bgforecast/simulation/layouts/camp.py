"""The children's camp: participants.csv, and a sensor file and a logbook for each child."""

from pathlib import Path

import polars as pl

from bgforecast.simulation.layouts.diary import diaries, participants, side_by_side
from bgforecast.simulation.trial import Trial

_TIME = "%Y-%m-%d %H:%M"


def write(trial: Trial, folder: Path) -> None:
    """Every second child wears a 15-minute sensor."""
    participants(trial).write_csv(folder / "participants.csv")
    (folder / "sensor").mkdir()
    (folder / "logbook").mkdir()
    for diary, subject in zip(diaries(trial, sensor_min=(5, 15)), trial.ids, strict=True):
        sensor = diary.readings.select("time", pl.col("glucose").cast(pl.Int64))
        sensor.write_csv(folder / "sensor" / f"{subject}.csv", datetime_format=_TIME)
        logbook = side_by_side(
            smbg=diary.fingersticks,
            insulin_short=diary.of("bolus"),
            insulin_long=diary.of("long_acting"),
            **{f"carbs_{speed}": diary.of("carbs").filter(tag=speed) for speed in ("fast", "slow", "mixed")},
            activity_min=diary.of("activity"),
        )
        logbook = logbook.with_columns(pl.col("smbg", "^carbs_.*$", "activity_min").cast(pl.Int64))
        logbook.write_csv(folder / "logbook" / f"{subject}.csv", datetime_format=_TIME)
