"""What a run leaves in OUT and in MLflow, also when it goes wrong."""

import errno
import json
import os
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import bgforecast
from bgforecast import InputError
from bgforecast.workflows.mlflow_store import open_store
from bgforecast.workflows.output import RUN_FILES, open_output

TINY = ("--model", "linear", "simulation.subjects=1", "simulation.days=3", "inputs.horizons_min=[30]")
UNTRACKED = "tracking.enabled=false"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("mlruns")


@pytest.fixture
def tracked(command, store, request):
    """Trains, and returns how the command ended, its MLflow run and the client."""
    uri, name = f"sqlite:///{store}/mlflow.db", request.node.name

    def train(*arguments):
        done = command("train", *arguments, f"tracking.uri={uri}", f"tracking.experiment={name}")
        client, experiment = open_store(uri, name)
        return done, client.search_runs([experiment])[0], client

    return train


def contents(out):
    files = [path for path in Path(out).rglob("*") if path.is_file() and ".bgforecast" not in path.parts]
    return {path: path.read_bytes() for path in files}


@pytest.mark.parametrize("name", ["metrics.json", "report.html", "model/notes.txt"])
def test_a_file_that_no_run_wrote_is_never_replaced(command, name):
    path = Path("out", name)
    path.parent.mkdir(parents=True)
    path.write_text("mine")
    done = command("train", *TINY, UNTRACKED)
    assert (done.status, contents("out")) == (2, {path: b"mine"})
    assert "no run wrote" in done.err


def test_one_run_at_a_time_writes_to_a_folder(tmp_path):
    with open_output(tmp_path), pytest.raises(InputError, match="Another run"), open_output(tmp_path):
        pass


def test_a_second_run_replaces_the_first_and_a_failed_one_does_not(command):
    assert command("train", *TINY, UNTRACKED).status == 0
    Path("out/notes.txt").write_text("mine")
    before = contents("out")
    assert command("train", *TINY, UNTRACKED, "network.penalty=-1").status == 2
    assert contents("out") == before
    assert command("train", *TINY, UNTRACKED, "network.penalty=7").status == 0
    assert bgforecast.load("out/model").config.network == {"penalty": 7, "trained": False}
    assert len(contents("out")) == len(before)
    assert Path("out/notes.txt").read_text() == "mine"


@pytest.mark.slow
def test_a_disk_that_fills_at_any_write_leaves_the_last_run_whole(command, monkeypatch):
    assert command("train", *TINY, UNTRACKED).status == 0
    before, room = contents("out"), []

    def write(_):
        if not room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        room.pop()

    monkeypatch.setattr(os, "fsync", write)
    for writes in range(20):
        room[:] = range(writes)
        done = command("train", *TINY, UNTRACKED, "network.penalty=7")
        if done.status == 0:
            break
        assert (done.status, contents("out")) == (1, before)
        assert "No space left" in done.err
    assert (done.status, writes >= 4) == (0, True)


def test_a_run_is_logged_with_its_settings_curves_scores_and_files(tracked):
    _, run, client = tracked(*TINY, "model=gru", "training.epochs=2")
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert (run.info.status, run.data.params["training.epochs"]) == ("FINISHED", "2")
    assert run.data.metrics["test_rmse_30"] == pytest.approx(metrics["horizons"]["30"]["rmse"])
    assert run.data.tags["data_fingerprint"] == metrics["data"]["fingerprint"]
    assert {"code_version", "device", "protocol"} <= set(run.data.tags)
    assert [point.step for point in client.get_metric_history(run.info.run_id, "val_rmse")] == [0, 1]
    assert set(RUN_FILES) <= {file.path for file in client.list_artifacts(run.info.run_id)}


def test_an_interrupted_run_is_marked_killed(tracked, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(bgforecast.ForecastTask, "loss", interrupt)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # Lightning would go on to ignore Ctrl-C
    done, run, _ = tracked(*TINY, "model=gru")
    assert (done.status, run.info.status, contents("out")) == (130, "KILLED", {})


@pytest.mark.parametrize(("readings", "status"), [(700, "FINISHED"), (5, "FAILED")])
@pytest.mark.parametrize("layout", ["clarity", "table"])
def test_the_name_of_an_export_is_kept_out_of_the_run(tracked, command, store, layout, readings, status):
    times = [(datetime(2025, 2, 17) + timedelta(minutes=5 * mark)).isoformat() for mark in range(readings)]
    values = (150 + 40 * np.sin(np.arange(readings) / 9)).astype(int)
    if layout == "clarity":
        sample = Path(__file__).parents[1] / "readers/exports/clarity/en_low_high_events.csv"
        head = sample.read_text(encoding="utf-8-sig").splitlines()[:4]
        rows = [f"9,{time},EGV,,,,G6,{value},,,,,,8ZZ0Q1" for time, value in zip(times, values, strict=True)]
    else:
        head, rows = ["subject,time,glucose"], [f"1,{time},{value}" for time, value in zip(times, values, strict=True)]
    file = Path("Export_Quillfeather_Tamsin.csv")
    file.write_text("\n".join([*head, *rows, rows[0].replace(times[0], "never")]))
    done, run, _ = tracked(*TINY, "--data", file)
    assert run.info.status == status, done.err
    # A plain table's path is the user's own choice, and stands in OUT's config.yaml alone.
    shown = [Path("out/config.yaml")] if (layout, status) == ("table", "FINISHED") else []
    files = [path for folder in (store, Path("out")) for path in folder.rglob("*") if path.is_file()]
    assert [path for path in files if any(word in path.read_bytes() for word in (b"Quillfeather", b"8ZZ0Q1"))] == shown
    if status == "FINISHED":
        assert command("train", "out/config.yaml", "--out", "again", UNTRACKED).status == 0
