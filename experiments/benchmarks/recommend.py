"""The learned recommenders at their defaults, against the baselines: inertial examples, under the standard protocol."""

import bgforecast
from experiments.benchmarks.common import report, tested
from experiments.benchmarks.parts import part

_SCENARIOS = {
    "corrector": ("bolus-given-carbs", "bolus", "carbs", "carbs-no-bolus"),
    "lstm": ("bolus-given-carbs", "carbs"),
    "nbeats": ("bolus-given-carbs", "carbs"),
}
_TARGET_RESPONSE = ("wrong_sign", "per_100_mgdl", "rule_of_thumb_per_100_mgdl")


def measure(data: str | None = None) -> dict:
    found: dict = {
        model: {scenario: part(f"{model}-{scenario}", _scores, data, model, scenario) for scenario in scenarios}
        for model, scenarios in _SCENARIOS.items()
    }
    return found | {"simulated": part("simulated", _scores, None, "corrector", "bolus-given-carbs")}


def _scores(data: str | None, model: str, scenario: str) -> dict:
    try:
        metrics = tested(data, "task=recommend", f"model={model}", f"scenario={scenario}")
    except bgforecast.InputError as refusal:
        return {"not_run": str(refusal)}
    return {
        "people": len(metrics["subjects"]),
        "rmse": {row: scores["rmse"] for row, scores in metrics["scores"].items()},
        "less": {baseline: test["rmse"] for baseline, test in metrics["tests"]["best"].items()},
        "estimates": metrics["estimates"],
        "target_response": {name: metrics["target_response"][name] for name in _TARGET_RESPONSE},
        "meals": metrics["census"]["meals"]["total"],
        "training_cpu_s": metrics["training_cpu_s"],
    }


if __name__ == "__main__":
    report(measure)
