"""The start and the end of a command are only quick in a new process, so these tests start some."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from bgforecast.workflows import mlflow_store

GLUCOSE = Path(__file__).parents[1] / "models/format2/glucose.csv"
WATCHED_COMMAND = """
import atexit, gc, sys, tempfile
from bgforecast.cli import main

left_open = tempfile.TemporaryDirectory(dir=".")
heavy = ("scipy.special", "scipy.linalg", "scipy.ndimage", "pandas", "matplotlib", "torchmetrics")
atexit.register(lambda: print(gc.isenabled(), [name for name in heavy if name in sys.modules], file=sys.stderr))
main()
"""


@pytest.mark.slow
def test_predict_answers_the_same_imports_little_and_ends_cleanly(command, tmp_path):
    arguments = ["predict", "pretrained", "--data", str(GLUCOSE), "--subject", "1", "--bolus", "2@10"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    program = [sys.executable, "-c", WATCHED_COMMAND, *arguments]
    done = subprocess.run(program, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    assert done.stdout == command(*arguments).out
    assert done.stderr.splitlines()[-1] == "True []"
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_store_that_was_made_ahead_is_whole(tmp_path, monkeypatch):
    children = []
    start_child = mlflow_store.Child
    monkeypatch.setattr(mlflow_store, "Child", lambda *given: children.append(start_child(*given)) or children[-1])
    monkeypatch.delattr(mlflow_store, "_create")
    uri = mlflow_store.tracking_uri(f"sqlite:///{tmp_path}/runs/mlflow.db")
    with mlflow_store.creating_ahead(uri):
        with pytest.raises(EOFError):  # it has ended
            children[0].receive()
        client, experiment_id = mlflow_store.open_store(uri, "first")
    assert client.get_experiment(experiment_id).name == "first"
    with mlflow_store.creating_ahead(uri):
        assert len(children) == 1
