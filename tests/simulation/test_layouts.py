from xml.etree import ElementTree

import polars as pl
import pytest
import typer
from typer.testing import CliRunner

from bgforecast.cli.simulate import simulate
from bgforecast.errors import InputError
from bgforecast.simulation.layouts import LAYOUTS, write_layout


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """For each layout: its folder, and the cohort that was written to it."""
    root = tmp_path_factory.mktemp("layouts")
    people = {"table": 4, "ohio": 4, "d1namo": 2, "camp": 2}
    return {name: (root / name, write_layout(root / name, name, people[name], 8).cohort()) for name in LAYOUTS}


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_ohio_has_both_cohorts_and_every_kind_of_dose(written):
    folder = written["ohio"][0] / "OhioT1DM"
    assert set(contents(folder)) == {
        f"{year}/{part}/{subject}-ws-{part}ing.xml"
        for year, subjects in ((2018, (559, 563)), (2020, (540, 544)))
        for subject in subjects
        for part in ("train", "test")
    }
    types, temporary = set(), 0
    for path in folder.rglob("*.xml"):
        patient, first_cohort = ElementTree.parse(path).getroot(), "2018" in path.parts
        boluses = patient.findall("bolus/event")
        assert {"bwz_carb_input" in bolus.attrib for bolus in boluses} == {first_cohort}
        assert bool(patient.findall("basis_heart_rate/event")) == first_cohort
        assert bool(patient.findall("acceleration/event")) != first_cohort
        types |= {bolus.get("type") for bolus in boluses}
        temporary += len(patient.findall("temp_basal/event"))
    assert types == {"normal", "square", "normal dual", "square dual"} and temporary


def test_the_chest_belt_samples_at_100_hz_with_the_day_first(written):
    belt = pl.read_csv(next(written["d1namo"][0].glob("diabetes_subset_sensor_data/001/sensor_data/*/*_Accel.csv")))
    time = belt["Time"].str.to_datetime("%d/%m/%Y %H:%M:%S%.3f")
    assert belt.columns == ["Time", "Vertical", "Lateral", "Sagittal"]
    assert set(time.diff().drop_nulls().dt.total_milliseconds()) == {10} and set(time.dt.month()) == {1}


def test_the_camp_has_children_with_both_sensors(written):
    folder = written["camp"][0]
    assert pl.read_csv(folder / "participants.csv")["age"].max() < 18
    sensors = [pl.read_csv(folder / "sensor" / f"{subject}.csv", try_parse_dates=True) for subject in (1, 2)]
    assert [sensor["time"].diff().dt.total_minutes().median() for sensor in sensors] == [5, 15]


def test_a_new_simulation_replaces_the_old_and_nothing_else(tmp_path):
    write_layout(tmp_path / "again", "ohio", 2, 1)
    (tmp_path / "again" / "notes.txt").write_text("mine")
    for name in ("again", "fresh"):
        write_layout(tmp_path / name, "camp", 1, 1)
    assert contents(tmp_path / "again") == contents(tmp_path / "fresh") | {"notes.txt": b"mine"}
    assert not (tmp_path / "again" / "OhioT1DM").exists()


@pytest.mark.parametrize(
    ("earlier", "name", "message"),
    [
        (None, "export.csv", "not a simulation's"),
        (None, "SIMULATED.txt", "not a simulation's"),
        ("table", "glucose.csv", "was changed"),
        ("camp", "glucose.csv", "in the way"),
    ],
)
def test_other_files_are_never_overwritten(tmp_path, earlier, name, message):
    if earlier:
        write_layout(tmp_path, earlier, 1, 1)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        write_layout(tmp_path, "table", 1, 1)
    assert contents(tmp_path) == before


def test_bad_arguments_are_refused_before_anything_is_written(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'ohio'"):
        write_layout(tmp_path / "out", "ohia")
    with pytest.raises(InputError, match="days is 0"):
        write_layout(tmp_path / "out", days=0)
    assert not (tmp_path / "out").exists()
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file"):
        write_layout(tmp_path / "file", subjects=1, days=1)
    with pytest.raises(InputError, match="Cannot write"):
        write_layout(tmp_path / "file" / "out", subjects=1, days=1)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_command_writes_and_marks_the_smallest_cohort(tmp_path, layout):
    app = typer.Typer()
    app.command()(simulate)
    result = CliRunner().invoke(app, [str(tmp_path), "--layout", layout, "--subjects", "1", "--days", "1"])
    assert result.exit_code == 0 and "1 simulated person" in result.stdout
    assert f"--layout {layout} --subjects 1 --days 1 --seed 0" in (tmp_path / "SIMULATED.txt").read_text()
