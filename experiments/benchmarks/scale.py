"""The time and peak memory of a whole default run, from the cohort to the report and MLflow, on 250 people.

The people are copies of those in the data, made in memory. The data's files are therefore read only once.
"""

import json
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from experiments.benchmarks.common import HORIZONS, run_measured
from experiments.benchmarks.people import print_measured, resized


def measure(data: str | None = None, people: int = 250) -> dict:
    with TemporaryDirectory() as folder:
        script = f"from experiments.benchmarks.scale import _run; _run({data!r}, {people}, {folder!r})"
        cost = run_measured([sys.executable, "-c", script])
        return json.loads(Path(folder, "run.json").read_text()) | cost


def _run(data: str | None, people: int, folder: str) -> None:
    from bgforecast import configure, train
    from bgforecast.workflows.jobs.base import load_cohort

    store = f"sqlite:///{Path(folder, 'mlflow.db').as_posix()}"
    config = configure(None, {"data": data, "out": str(Path(folder, "out")), "tracking.uri": store})
    cohort = resized(load_cohort(config), people)
    with patch("bgforecast.workflows.train.load_cohort", lambda _: cohort):
        metrics = train(config).metrics
    run = {
        "people": people,
        "readings": cohort.readings.height,
        "test_rows": sum(scores["n"] for scores in metrics["horizons"].values()),
        "rmse_ratio": {minutes: metrics["horizons"][minutes]["rmse_ratio"] for minutes in HORIZONS},
        "coverage": {minutes: metrics["horizons"][minutes]["coverage"] for minutes in HORIZONS},
        "training_s": metrics["training_s"],
        "cpu_s": time.process_time(),
    }
    Path(folder, "run.json").write_text(json.dumps(run))


if __name__ == "__main__":
    print_measured(measure)
