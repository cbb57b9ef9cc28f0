"""Every forecaster at its defaults: its errors, its band, its alerts and how a recorded bolus moves it."""

from bgforecast.config.resolve import model_names
from experiments.benchmarks.common import HORIZONS, report, tested
from experiments.benchmarks.parts import part

_SCORES = ("n", "rmse", "rmse_ratio", "coverage", "coverage_start_low", "coverage_start_high", "width", "pinball")
_ALERTS = ("model", "simple", "difference", "equal_false_alerts")


def measure(data: str | None = None) -> dict:
    return {model: part(model, _scores, data, model) for model in model_names("forecast")}


def _scores(data: str | None, model: str) -> dict:
    metrics = tested(data, f"model={model}")
    found: dict = {"training_cpu_s": metrics["training_cpu_s"], "horizons": {}}
    for minutes in HORIZONS:
        scores = metrics["horizons"][minutes]
        kept = {name: scores[name] for name in _SCORES if name in scores}
        found["horizons"][minutes] = kept | {"rmse_ratio_ending_low": scores["by_range"]["low"]["rmse_ratio"]}
    if "alerts" in metrics:
        found["alerts"] = {within: {name: each[name] for name in _ALERTS} for within, each in metrics["alerts"].items()}
    for probe in metrics.get("audit", []):
        if (probe["route"], probe["kind"]) == ("recorded", "bolus"):
            found["recorded_bolus"] = {"effect_mgdl": probe["mean"][-1], "wrong_sign": probe["wrong_sign"]}
    return found


if __name__ == "__main__":
    report(measure)
