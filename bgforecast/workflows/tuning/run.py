"""Tune one model: search on validation data, then train and test the winner alone."""

import json
import logging
import warnings
from typing import Any

import optuna
from optuna.importance import PedAnovaImportanceEvaluator, get_param_importances
from optuna.trial import TrialState

from bgforecast.cohort import Cohort
from bgforecast.config import Config
from bgforecast.datamodules.splits import describe
from bgforecast.files import write_atomically
from bgforecast.reports.tuning import TUNING_FILES, write_tuning_report
from bgforecast.workflows.child_runs import Prepared
from bgforecast.workflows.cores import sharing_cores
from bgforecast.workflows.identity import identity
from bgforecast.workflows.jobs import job_for
from bgforecast.workflows.jobs.base import Result, provenance
from bgforecast.workflows.output import RUN_FILES, open_output
from bgforecast.workflows.run_names import model_title
from bgforecast.workflows.tracking import Run, start_run
from bgforecast.workflows.train import open_cohort, train_into
from bgforecast.workflows.tuning.noise import seed_noise
from bgforecast.workflows.tuning.search import Search
from bgforecast.workflows.tuning.space import Dimensions, earlier_space_of, first_changes_of, space_of, with_settings
from bgforecast.workflows.tuning.storage import open_study
from bgforecast.workflows.workers import Workers, open_workers

_log = logging.getLogger(__name__)

_FILES = ("tuning.json", *TUNING_FILES)


def tune(config: Config) -> Result:
    """Search for a model's best settings on validation data, then train and test the best of them alone.

    The same call resumes a search that was interrupted, and a larger `tune.trials` extends it. MLflow gets one run,
    with a child run for each trial.

    Args:
        config: The settings, from `configure`. `tune.trials` and `tune.minutes` limit the search, and `tune.space`
            says what to vary; left out, the model's own space is used. Left out, `out` is out/tune.

    Returns:
        The best model's test rows and scores, as from `train`. `metrics["tuning"]` holds the search, as tuning.json
        does: each trial's settings and validation RMSE (in mg/dL, or for a recommender in U or g), the best trial, and
        under "seed_noise" whether its gain on the defaults is more than the seed alone would give.

    Raises:
        InputError: The data, a setting or the space is unusable, or every trial failed.

    Example:
        >>> result = bgforecast.tune(bgforecast.configure(None, "data=glucose.csv", "model=lstm", "tune.trials=20"))
        >>> result.metrics["tuning"]["best"]["settings"]
    """
    config = job_for(config.task).complete(config)
    space = dimensions_of(config)
    with (
        sharing_cores(),
        open_output(config.out or "out/tune", (*RUN_FILES, *_FILES)) as output,
        open_workers(config) as workers,
        start_run(config, f"tune {model_title(config)}") as run,
    ):
        prepared = Prepared(open_cohort(config, run))
        prepared.data(config)  # data that no trial could use is refused before the first
        summary = search_settings(config, space, prepared, run, workers)
        workers.close()
        best = summary["best"]
        _log.info(f"Trial {best['number']} is the best. Training and testing it.")
        winner = with_settings(config, best["settings"])
        write_atomically(output.staging / "tuning.json", json.dumps(summary, indent=1, allow_nan=False))
        sections = write_tuning_report(output.staging, summary, config.unit)
        run.log_report(sections)
        complete = [trial for trial in summary["trials"] if trial["error"] is not None]
        history = {f"validation_error@{trial['number']}": trial["error"] for trial in complete}
        chosen = {f"best.{key}": value for key, value in best["settings"].items()}
        run.log(history | {"best_validation_error": best["error"]}, params=chosen)
        result = train_into(output, run, winner, prepared.cohort, prepared.data(winner))
    result.metrics["tuning"] = summary
    return result


def dimensions_of(config: Config) -> Dimensions:
    return Dimensions(space_of(config), config, first_changes_of(config))


def search_settings(
    config: Config, space: Dimensions, prepared: Prepared, run: Run, workers: Workers
) -> dict[str, Any]:
    """Run or resume the search of a complete `config`, and return the content of tuning.json."""
    workers.share(prepared)
    cohort = prepared.cohort
    name = _study_name(config, cohort, space)
    earlier_space = earlier_space_of(config)
    earlier = space if earlier_space is None else Dimensions(earlier_space, config)
    with open_study(config.tune.storage, name, _study_name(config, cohort, earlier)) as (study, storage):
        if study.study_name != name:
            _log.info("This search goes on in the smaller space that it began in. Another tune.storage starts anew.")
            space = earlier
        run.log(tags={"optuna_study": study.study_name})
        search = Search(study, storage, config, space, run)
        search.complete(workers)
        noise = seed_noise(search, workers)
        return provenance(config, cohort, describe(config.split), []) | _summary(search) | {"seed_noise": noise}


def _study_name(config: Config, cohort: Cohort, space: Dimensions) -> str:
    """Stored searches are found by this name, so its form must not change."""
    model = "-".join(filter(None, (config.model, config.scenario)))
    dimensions = repr(sorted(space.distributions.items()))
    rules = config.tune.model_dump(include={"sampler", "pruner", "warmup_epochs"})
    return f"{model}-{identity(config, cohort, dimensions, rules)}"


def _summary(search: Search) -> dict[str, Any]:
    trials = {
        trial.number: {
            "number": trial.number,
            "state": {"COMPLETE": "complete", "PRUNED": "pruned", "FAIL": "failed"}[trial.state.name],
            "error": trial.value if trial.state == TrialState.COMPLETE else None,
            "settings": search.settings(trial),
            "seconds": trial.user_attrs.get("seconds"),
            "failure": trial.user_attrs.get("failure"),
        }
        for trial in search.finished()
    }
    return {
        "scenario": search.config.scenario,
        "study": search.study.study_name,
        "sampler": search.config.tune.sampler,
        "best": trials[search.best().number],
        "trials": list(trials.values()),
        "importance": _importance(search),
    }


def _importance(search: Search) -> dict[str, float]:
    """Each setting's share by PED-ANOVA, from the complete trials within the space. Empty if they cannot tell."""
    keys = search.space.distributions.keys()
    trials = [
        trial for trial in search.finished() if trial.state == TrialState.COMPLETE and keys == trial.params.keys()
    ]
    if len({trial.value for trial in trials}) < 2:
        return {}
    copy = optuna.create_study()
    copy.add_trials(trials)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Optuna's default evaluator differs between its versions.
        shares = get_param_importances(copy, evaluator=PedAnovaImportanceEvaluator())
    return {key: float(share) for key, share in shares.items()}
