"""Train or evaluate one model: test it, write OUT, and log to MLflow."""

import json
import logging
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from bgforecast.cohort import Cohort
from bgforecast.config import Config
from bgforecast.config.resolve import flatten
from bgforecast.files import write_atomically
from bgforecast.models import storage
from bgforecast.models.loading import load
from bgforecast.reports.numbers import count
from bgforecast.reports.run import write_report
from bgforecast.tasks.fitting import FitHooks
from bgforecast.workflows.cores import sharing_cores
from bgforecast.workflows.identity import identity
from bgforecast.workflows.jobs import job_for
from bgforecast.workflows.jobs.base import Result, load_cohort
from bgforecast.workflows.jobs.forecast_rows import scan_predictions
from bgforecast.workflows.logged_model import log_model
from bgforecast.workflows.output import RUN_FILES, Output, open_output
from bgforecast.workflows.private_paths import RESEARCH_FORMATS, withhold
from bgforecast.workflows.run_names import model_title
from bgforecast.workflows.tracking import Run, start_run

_log = logging.getLogger(__name__)

DEFAULT_OUT = {"forecast": "out", "recommend": "out/recommend"}
_OWN_TO_EVALUATION = ("data", "subjects", "out", "unit", "trust_ids", "read", "simulation", "tracking")


def train(config: Config) -> Result:
    """Train and test one forecaster or recommender, write its OUT folder, and log the run to MLflow.

    If the same call was interrupted before, training goes on from its last whole epoch.

    Args:
        config: The settings, from `configure`. `data` names a file or folder; left out, people are simulated. `out`
            is the folder for the model, predictions, scores and report; left out, it is out or out/recommend.

    Returns:
        `predictions`, the test rows as a Polars frame, and `metrics`, the content of metrics.json. Glucose is in
        mg/dL, boluses in U and carbs in g. `bgforecast.load` opens the model from the OUT folder.

    Raises:
        InputError: The data or a setting is unusable, or OUT holds files that no run wrote.

    Example:
        >>> result = bgforecast.train(bgforecast.configure(None, "data=glucose.csv", "model=lstm"))
        >>> result.metrics["horizons"]["60"]["rmse"]
    """
    config = job_for(config.task).complete(config)
    with (
        sharing_cores(),
        open_output(config.out or DEFAULT_OUT[config.task]) as output,
        start_run(config, model_title(config), command="train") as run,
    ):
        return train_into(output, run, config, open_cohort(config, run))


def train_into(output: Output, run: Run, config: Config, cohort: Cohort, data: Any = None) -> Result:
    """`train` within a folder and a run that are already open. `config` is complete; `data` is prepared, or None."""
    job = job_for(config.task)
    if data is None:
        data = job.prepare(config, cohort)
    _warn(data.notes)
    hooks = FitHooks(run.log_epoch, output.checkpoints(identity(config, cohort)))
    started = time.perf_counter()
    model = job.fit(config, data, hooks)
    seconds = time.perf_counter() - started
    run.log({"training_s": seconds}, tags={"device": ", ".join(sorted(hooks.devices)) or "1 × cpu"})
    model.save(output.staging / "model")
    result = job.test(model, data)
    result.metrics["training_s"] = seconds
    _finish(output, run, config, cohort, result)
    log_model(run, model, output.folder / "model", job.headline(result.metrics))
    return result


def evaluate(model_dir: str | Path, config: Config) -> Result:
    """Score a saved model on the test part of any data, without training it. The run is logged to MLflow.

    On the data that the model was trained on, its own split is used. Other data is split in time.

    Args:
        model_dir: A run's OUT folder, its model/ folder, or "pretrained" for the forecaster that ships with bgforecast.
        config: From `configure`. Only `data`, `subjects`, `out`, `unit`, `trust_ids`, `read.*`, `simulation.*` and
            `tracking.*` count, since the rest is the model's own. Left out, `out` is out/evaluate.

    Returns:
        The test rows and their scores, as from `train`. OUT gets the same files, but no model.

    Raises:
        InputError: The model cannot be opened, or the data is unusable.

    Example:
        >>> result = bgforecast.evaluate("out/model", bgforecast.configure(None, "data=other.csv"))
        >>> result.predictions.filter(horizon_min=30)
    """
    model = load(model_dir, trust_ids=config.trust_ids)
    config = model.config.model_copy(update={name: getattr(config, name) for name in _OWN_TO_EVALUATION})
    job = job_for(config.task)
    is_pretrained = storage.model_folder(Path(model_dir)) == storage.SHIPPED
    title = storage.PRETRAINED if is_pretrained else model_title(config)
    # The settings of pre-training are no choices of the user's, so they stay out of the run's name.
    params = flatten(config.shareable()) if is_pretrained else None
    with (
        sharing_cores(),
        open_output(config.out or "out/evaluate", RUN_FILES[1:]) as output,
        start_run(config, f"evaluate {title}", params) as run,
    ):
        cohort = open_cohort(config, run)
        data = job.prepare_for_evaluation(model, cohort)
        _warn(data.notes)
        result = job.test(model, data)
        if is_pretrained:
            result.metrics["model"] = storage.PRETRAINED
        _finish(output, run, config, cohort, result)
        run.log(job.headline(result.metrics))
    return result


def open_cohort(config: Config, run: Run) -> Cohort:
    """Read the data, and tell the user and the run what it is."""
    return announce(load_cohort(config), run)


def announce(cohort: Cohort, run: Run) -> Cohort:
    """Tell the user and the run what the data is."""
    run.log_data(cohort)
    kind = "SIMULATED" if cohort.simulated else cohort.format
    _log.info(f"{kind} data: {count(cohort.subjects.height, 'person', 'people')}, {cohort.readings.height:,} readings.")
    _warn(cohort.warnings)
    return cohort


def caveat(metrics: dict[str, Any]) -> str:
    """What must come before any sentence on the scores in `metrics`."""
    if metrics["leaky"]:
        return "LEAKY PROTOCOL: "
    if any("too good" in warning for warning in metrics["warnings"]):
        return "Scores in doubt: "
    return "SIMULATED: " if metrics["simulated"] else ""


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        _log.warning(message)


def rerun_settings(config: Config, cohort: Cohort) -> str:
    """config.yaml for OUT: all that reruns it, without addresses, and without a path that may hold a name."""
    settings = config.shareable()
    settings["training"]["init_from"] = config.training.init_from
    if config.data is not None:
        plain = cohort.format in RESEARCH_FORMATS and not config.data.startswith("withheld:")
        settings = {"data": str(Path(config.data).resolve()) if plain else withhold(config.data)} | settings
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)


def _finish(output: Output, run: Run, config: Config, cohort: Cohort, result: Result) -> None:
    staging = output.staging
    metrics = result.metrics
    predictions = scan_predictions(result)
    predictions.sink_parquet(staging / "predictions.parquet")
    write_atomically(staging / "metrics.json", json.dumps(metrics, indent=1, allow_nan=False))
    write_atomically(staging / "config.yaml", rerun_settings(config, cohort))
    sections = write_report(staging / "report.html", predictions, metrics, config)
    # OUT's config.yaml may name the data, and the model is logged with MLflow's description.
    logged_as_written = [path.name for path in staging.iterdir() if path.name not in ("config.yaml", "model")]
    output.publish()
    # OUT is safe by now, whatever becomes of the store.
    run.reconnect()
    run.log(tags={"protocol": metrics["protocol"], "leaky": metrics["leaky"]})
    shareable = yaml.safe_dump(config.shareable(), sort_keys=False)
    run.attempt(lambda client, run_id: client.log_text(run_id, shareable, "config.yaml"))
    for name in logged_as_written:
        run.log_file(output.folder / name)
    run.log_report(sections, caveat(metrics))
    _log.info(f"Wrote {output.folder}; open {output.folder / 'report.html'}")
