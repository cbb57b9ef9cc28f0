"""Whether the winner's lead over the defaults is more than another seed would give."""

import logging
import statistics
from collections.abc import Sequence
from functools import partial
from typing import Any

from bgforecast.config import Config
from bgforecast.config.tune import DEFAULT_SEEDS
from bgforecast.models.registry import entry_of
from bgforecast.workflows.child_runs import for_workers
from bgforecast.workflows.tuning.search import Search
from bgforecast.workflows.tuning.trial import run_trial
from bgforecast.workflows.workers import Workers, run_tasks

_log = logging.getLogger(__name__)

# Of a dozen equally good trials, the best lies about 1.6 standard deviations below their mean.
_NOISE_IN_DEVIATIONS = 2
_SEEDS_THAT_EXIST = 2**31


def seed_noise(search: Search, workers: Workers) -> dict[str, Any] | None:
    """Train the defaults with further seeds, and judge the winner. None if the defaults won, or with one seed.

    Each seed's error is kept with the study, so a resumed search does not train it again.
    """
    first = search.finished()[0]
    best = search.best()
    if best.number == 0 or first.value is None or best.value is None:
        return None
    config = search.config
    seeds = [(config.seed + step) % _SEEDS_THAT_EXIST for step in range(1, _seed_count(config))]
    missing = [seed for seed in seeds if _key(seed) not in search.study.user_attrs]
    if missing:
        _log.info("Training the defaults with other seeds, to see how much the seed alone changes their error.")
    tasks = ((seed, partial(run_trial, config=for_workers(config), settings={"seed": seed})) for seed in missing)
    for seed, outcome in run_tasks(workers, lambda: next(tasks, None)):
        if outcome.failure:
            _log.warning(f"The defaults failed with seed {seed}. {outcome.failure}")
        else:
            search.study.set_user_attr(_key(seed), outcome.value.error)
    stored = search.study.user_attrs
    errors = [stored[_key(seed)] for seed in seeds if _key(seed) in stored]
    return judge_gain([first.value, *errors], best.value) if errors else None


def judge_gain(default_errors: Sequence[float], best_error: float) -> dict[str, Any]:
    """The winner's `gain` on the defaults' mean over seeds, beside their standard deviation `sd`."""
    gain = statistics.fmean(default_errors) - best_error
    deviation = statistics.stdev(default_errors)
    return {
        "default_errors": list(default_errors),
        "sd": deviation,
        "gain": gain,
        "within_noise": gain <= _NOISE_IN_DEVIATIONS * deviation,
    }


def _seed_count(config: Config) -> int:
    if config.tune.seeds is not None:
        return config.tune.seeds
    # ARIMA is slow, and draws nothing at random.
    if config.tune.space is not None or entry_of(config.model, config.task).personal_only:
        return 1
    return DEFAULT_SEEDS


def _key(seed: int) -> str:
    return f"defaults_error_seed_{seed}"
