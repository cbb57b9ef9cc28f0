"""The tables of docs/tuning.md."""

from typing import Any

from experiments.manual.figures import like, table
from experiments.manual.summaries import load

_UNITS = {"hybrid": "mg/dL", "lstm": "mg/dL", "corrector": "U"}
_FORM = "0.000"


def gains() -> str:
    """The defaults and the winner on both parts."""
    summary = load("tuning")
    rows = []
    for model, unit in _UNITS.items():
        for part in ("validation", "test"):
            scores = summary[model][part]
            spreads = [_over_seeds(scores[name]) for name in ("defaults", "winner")]
            difference = like(f"+{_FORM} [0, 0]", scores.difference)
            rows.append([f"`{model}` ({unit})", part, *spreads, like("+0.0%", scores.gain), difference])
    return table(["model", "part", "defaults", "winner", "gain", "winner less defaults"], rows)


def winners() -> str:
    """How each search went, and what its winner changed."""
    summary = load("tuning")
    rows = []
    for model in _UNITS:
        search = summary[model]
        pruned = sum(trial.state == "pruned" for trial in search.trials)
        changes = [f"`{key}={_setting(value)}`" for key, value in search.changed.items()]
        rows.append([f"`{model}`", str(len(search.trials)), str(pruned), " ".join(changes) or "nothing"])
    return table(["model", "trials", "pruned", "the winner changes"], rows)


def _over_seeds(errors: Any) -> str:
    return f"{like(_FORM, errors.mean)} ± {like(_FORM, errors.sd)}"


def _setting(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(str, value))}]"
    return f"{value:.2g}" if isinstance(value, float) else str(value)
