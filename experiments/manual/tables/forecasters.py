"""The tables of the benchmark `models`."""

from experiments.benchmarks.common import HORIZONS
from experiments.manual.figures import like, table
from experiments.manual.summaries import load

_MINUTES = [f"{minutes} min" for minutes in HORIZONS]
_RECURRENT = ("rnn", "gru", "lstm", "drnn", "dgru", "dlstm")
_ALL = ("persistence", "arima", "linear", "nbeats", *_RECURRENT, "tft", "lightgbm", "hybrid")


def headline() -> str:
    models = load("models")
    rows = []
    for name in ("persistence", "linear", "lstm", "lightgbm", "hybrid"):
        title = {"persistence": "persistence", "hybrid": "`hybrid` (default)"}.get(name, f"`{name}`")
        rows.append([title, *(like("0.00", models[name].horizons[minutes].rmse) for minutes in HORIZONS)])
    return table(["forecaster", *_MINUTES], rows)


def every_model() -> str:
    models = load("models")
    rows = []
    for name in _ALL:
        model = models[name]
        errors = [f"{like('0.00', at.rmse)} ({like('0.000', at.rmse_ratio)})" for at in model.horizons.values()]
        probe = model.get("recorded_bolus")
        audit = f"{like('+0.0', probe.effect_mgdl)} ({like('0%', probe.wrong_sign)})" if probe else ""
        rows.append([f"`{name}`", *errors, like("0", model.training_cpu_s), audit])
    return table(["model", *_MINUTES, "training, CPU s", "2 U recorded"], rows)


def band() -> str:
    rows = []
    for minutes, at in load("models").hybrid.horizons.items():
        covered = [like("0.0%", share) for share in (at.coverage, at.coverage_start_low, at.coverage_start_high)]
        rows.append([minutes, *covered, like("0", at.width), like("0.00", at.pinball)])
    return table(["minutes", "covers", "starting below 90", "above 250", "width, mg/dL", "pinball loss"], rows)


def lows() -> str:
    rows = []
    for within_min, compared in load("models").hybrid.alerts.items():
        for name, alert in (("hybrid", compared.model), ("simple", compared.simple)):
            caught = [like("0%", alert.share_caught_early), like("0%", alert.share_caught)]
            lead = f"{like('0', alert.lead_time_min)} min"
            rows.append([f"{within_min} min", f"`{name}`", *caught, lead, like("0.00", alert.false_alerts_per_day)])
    head = ["warning within", "alert", "caught 15 minutes ahead", "caught at all", "median lead", "false alerts a day"]
    return table(head, rows)
