"""Every forecaster at its defaults."""

from bgforecast.config.resolve import model_names
from experiments.benchmarks.common import report, train_command


def measure(data: str | None = None) -> dict:
    return {model: train_command(data, f"model={model}") for model in model_names("forecast")}


if __name__ == "__main__":
    report(measure)
