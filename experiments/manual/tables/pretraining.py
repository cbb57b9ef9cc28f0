"""The tables of the benchmarks `pretraining` and `less_input`. A list holds the values at 30, 60 and 120 minutes."""

import numpy as np

from experiments.manual.figures import like, listed, table
from experiments.manual.summaries import load

_COHORTS = {
    "physiocgm": "PhysioCGM",
    "hupa_ucm": "HUPA-UCM",
    "shanghai_t1dm": "Shanghai T1DM",
    "adolescents": "adolescents",
    "d1namo": "D1NAMO",
}
_ENOUGH_COVERAGE = 0.8


def change(cohort: str, model: str, rival: str = "lightgbm") -> np.ndarray:
    """How much higher the model's error is than its rival's, as a share of the latter."""
    runs = load("pretraining").cohorts[cohort]
    return np.divide(runs[model].ratio, runs[rival].ratio) - 1


def changes(model: str) -> np.ndarray:
    """(cohorts, horizons)."""
    return np.array([change(cohort, model) for cohort in _COHORTS])


def coverage(model: str) -> np.ndarray:
    """(cohorts, horizons)."""
    return np.array([runs[model].coverage for runs in load("pretraining").cohorts.values()])


def alone(model: str, score: str = "ratio") -> np.ndarray:
    """(people, horizons), after training on one person's fortnight."""
    return np.array([person[model][score] for person in load("pretraining").fortnights])


def no_training() -> str:
    rows = []
    for cohort, title in _COHORTS.items():
        runs = load("pretraining").cohorts[cohort]
        ratios = [listed("0.000", runs[model].ratio) for model in ("lightgbm", "pretrained")]
        difference = listed("+0.0", 100 * change(cohort, "pretrained"))
        rows.append([title, *ratios, difference, listed("0", 100 * np.array(runs.pretrained.coverage))])
    return table(["cohort", "`lightgbm`", "`pretrained`", "difference, %", "its 90% band covers, %"], rows)


def whole_cohorts() -> str:
    rows = []
    for cohort, title in _COHORTS.items():
        ratios = listed("0.000", load("pretraining").cohorts[cohort].hybrid.ratio)
        against = [listed("+0.0", 100 * change(cohort, "hybrid", rival)) for rival in ("lightgbm", "lightgbm_adaptive")]
        rows.append([title, ratios, *against])
    return table(["cohort", "`hybrid`", "against `lightgbm`, %", "against `lightgbm` with `adaptive`, %"], rows)


def fortnights() -> str:
    titles = {
        "plain": "`hybrid` without pre-training or `adaptive`",
        "hybrid": "`hybrid`",
        "pretrained": "`pretrained`, with no training",
    }
    rows = []
    for model, title in titles.items():
        ratios = alone(model).mean(axis=0)
        below = "" if model == "plain" else listed("0.0", 100 * (1 - ratios / alone("plain").mean(axis=0)))
        worse = (alone(model) > 1).any(axis=1).sum()
        covered = alone(model, "coverage")
        enough = (covered >= _ENOUGH_COVERAGE).all(axis=1).sum()
        rows.append([title, listed("0.000", ratios), below, str(worse), str(enough), like("0.0%", covered.min())])
    people = ["people worse than persistence at any horizon", "people covered 80% or more at all three"]
    return table(["model", "ratio to persistence", "below the first row, %", *people, "lowest coverage"], rows)


def less_input() -> str:
    titles = {
        "everything": "everything",
        "glucose_only": "glucose only",
        "every_third": "glucose only, every third reading",
        "last_hour": "only the last hour of glucose (1,500 random moments)",
    }
    rows = []
    for given, title in titles.items():
        scores = load("less_input")[given]
        pairs = zip(scores.ratio, scores.coverage, strict=True)
        rows.append([title, *(f"{like('0.000', ratio)}, {like('0%', share)}" for ratio, share in pairs)])
    return table(["given", "30 min", "60 min", "120 min"], rows)
