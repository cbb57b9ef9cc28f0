"""What the forecasting benchmarks share."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

HORIZONS = ("30", "60", "120")


def report(measure: Callable[[str | None], dict]) -> None:
    print(json.dumps(measure(sys.argv[1] if sys.argv[1:] else None), indent=1))


def run_measured(command: list[str], folder: str | Path | None = None) -> dict[str, float]:
    """Wall time and peak resident memory of one process."""
    started = time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    per_gb = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return {"wall_s": time.perf_counter() - started, "peak_gb": usage.ru_maxrss / per_gb}


def train_command(data: str | None, *settings: str) -> dict[str, Any]:
    """A whole `bgforecast train`, with imports, reading, a new MLflow store and the report."""
    source = ["--data", str(Path(data).resolve())] if data else []
    command = [sys.executable, "-m", "bgforecast", "train", *source, "tracking.uri=sqlite:///mlflow.db", *settings]
    with TemporaryDirectory() as folder:
        cost = run_measured(command, folder)
        metrics = json.loads(Path(folder, "out/metrics.json").read_text())
    kept = ("rmse", "rmse_ratio", "coverage", "coverage_start_low", "coverage_start_high", "width", "pinball")
    scores = {minutes: {name: metrics["horizons"][minutes].get(name) for name in kept} for minutes in HORIZONS}
    alerts = {
        within: {name: each[name] for name in ("model", "trend")} for within, each in metrics.get("alerts", {}).items()
    }
    audit = {f"{p['route']} {p['kind']}": [p["mean"][-1], p["wrong_sign"]] for p in metrics.get("audit", [])}
    return cost | {"training_s": metrics["training_s"], "horizons": scores, "alerts": alerts, "audit": audit}


@cache
def cohort_of(data: str | None) -> Any:
    """DATA, or else the simulated cohort."""
    import bgforecast

    return bgforecast.read(data) if data else bgforecast.simulate()


def tested(data: str | None, *settings: str) -> dict[str, Any]:
    """The metrics.json of `bgforecast train`, without its files and tracking, and the CPU time of the fit."""
    from bgforecast import configure
    from bgforecast.tasks.fitting import FitHooks
    from bgforecast.workflows.jobs import job_for
    from bgforecast.workflows.jobs.base import load_cohort

    config = configure(None, "trainer.enable_progress_bar=false", *settings)
    job = job_for(config.task)
    config = job.complete(config)
    module = job.prepare(config, cohort_of(data) if data else load_cohort(config))
    started = time.process_time()
    model = job.fit(config, module, FitHooks())
    training_cpu_s = time.process_time() - started
    return job.test(model, module).metrics | {"training_cpu_s": training_cpu_s}


def prepared(data: str | None, *settings: str) -> tuple[Any, Any]:
    """A complete config, and its DataModule."""
    from bgforecast import configure
    from bgforecast.workflows.jobs import forecast
    from bgforecast.workflows.jobs.base import load_cohort

    config = forecast.complete(configure(None, {"data": data}, "trainer.enable_progress_bar=false", *settings))
    return config, forecast.prepare(config, load_cohort(config))
