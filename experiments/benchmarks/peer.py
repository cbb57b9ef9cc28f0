"""How soon a model trained from scratch is as accurate as NeuralForecast's NHITS, on the same parts and points.

NHITS's time is its `fit`, which begins at a table on the 5-minute grid. A route's time begins earlier, at the cohort:
it has the grid, the windows and their features as well as the fit. Reading files, imports and forecasting are counted
for neither. The quickest route that matches NHITS at every horizon on the validation part is chosen, and the test part
then says whether it holds.
"""

import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from bgforecast import Cohort, configure
from bgforecast.config import Config
from bgforecast.datamodules.forecast.windows import Gather, Windows
from bgforecast.tasks.fitting import FitHooks
from bgforecast.units import STEP_MIN
from bgforecast.workflows.jobs import forecast
from bgforecast.workflows.jobs.base import load_cohort
from experiments.benchmarks.common import HORIZONS
from experiments.benchmarks.parts import part
from experiments.benchmarks.people import print_measured, resized

_VENV_VARIABLE = "BGFORECAST_PEERS_VENV"
_PACKAGES = ("torch==2.13.0", "neuralforecast>=3.3,<3.4")
_NHITS_STEPS = 1000
_SCORED_PARTS = ("validation", "test")
_PEER_SERIES = "inputs.past=[bolus,carbs]"
_GLUCOSE_FEATURES = "inputs.context=[clock,trend,pattern]"
_ONE_EPOCH = ("model=hybrid", "training.pretrained=false", "training.epochs=1")
# The slowest comes first, and pays for what PyTorch imports on its first use.
ROUTES = {
    "hybrid_one_epoch": (*_ONE_EPOCH, "inputs.context=auto"),
    "small_hybrid": (
        *_ONE_EPOCH,
        _PEER_SERIES,
        _GLUCOSE_FEATURES,
        "network.members=1",
        "training.stride_min=30",
        "bands=false",
    ),
    "linear": ("model=linear",),
    "small_linear": ("model=linear", _PEER_SERIES, _GLUCOSE_FEATURES),
    "linear_on_peer_inputs": ("model=linear", _PEER_SERIES, "inputs.context=[clock]"),
}


def measure(data: str | None = None, people: int | None = None) -> dict:
    cohort = load_cohort(configure(None, {"data": data}))
    if people is not None:
        cohort = resized(cohort, people)
    nhits = part("nhits", _nhits, cohort, _NHITS_STEPS)
    routes = {name: _route(cohort, settings) for name, settings in ROUTES.items()}
    return {"people": len(cohort.ids), "nhits": nhits, **compared(routes, nhits)}


def compared(routes: dict[str, dict[str, Any]], nhits: dict[str, Any]) -> dict[str, Any]:
    """Each route beside NHITS, and the name of the `chosen` one. It is None if none matches on validation data."""
    judged = {}
    for name, route in routes.items():
        matches = {
            scored: all(route[scored][minutes] <= nhits[scored][minutes] for minutes in HORIZONS)
            for scored in _SCORED_PARTS
        }
        judged[name] = route | {"matches": matches, "times_faster": nhits["total_s"] / route["total_s"]}
    matching = [name for name, route in judged.items() if route["matches"]["validation"]]
    return {"routes": judged, "chosen": min(matching, key=lambda name: routes[name]["total_s"], default=None)}


def _config(*settings: str) -> Config:
    return forecast.complete(configure(None, "trainer.enable_progress_bar=false", *settings))


def _route(cohort: Cohort, settings: tuple[str, ...]) -> dict[str, Any]:
    config = _config(*settings)
    # A copy has none of the arrays that an earlier route made of the cohort.
    cohort = replace(cohort)
    started = time.perf_counter()
    data = forecast.prepare(config, cohort)
    prepared = time.perf_counter()
    model = forecast.fit(config, data, FitHooks())
    ended = time.perf_counter()
    route: dict[str, Any] = {"settings": list(settings), "total_s": ended - started, "training_s": ended - prepared}
    for scored in _SCORED_PARTS:
        windows = data.windows(scored)
        route[scored] = _ratios(model.forecast(windows).predicted, windows)
    return route


def _nhits(cohort: Cohort, steps: int) -> dict[str, Any]:
    """The peer gets 6 hours of scaled glucose, boluses and carbs, and the time of day."""
    python = _peers_python()
    config = _config("model=linear", "inputs.history_min=360", _PEER_SERIES, "inputs.context=[]")
    data = forecast.prepare(config, cohort)
    train = data.windows("train")
    arrays = {"rows": train.past[train.row], "who": train.who, "mark": train.mark}
    for scored in _SCORED_PARTS:
        windows = data.windows(scored)
        arrays[scored] = Gather(windows, data.schema)(np.arange(len(windows))).inputs.past.numpy()
        arrays[f"{scored}_mark"] = windows.mark
    script = Path(__file__).with_name("peer_nhits.py").resolve()
    with TemporaryDirectory() as folder:
        np.savez(Path(folder, "data.npz"), allow_pickle=False, **arrays)
        subprocess.run([python, "-P", script, str(steps)], cwd=folder, check=True, stdout=sys.stderr)
        with np.load(Path(folder, "answer.npz")) as stored:
            answer = dict(stored)
    scaler = data.schema.past_scaler
    nhits: dict[str, Any] = {"version": str(answer["version"]), "steps": steps, "total_s": float(answer["seconds"])}
    for scored in _SCORED_PARTS:
        nhits[scored] = _ratios(answer[scored] / scaler.gain[0] + scaler.center[0], data.windows(scored))
    return nhits


def _peers_python() -> Path:
    """The Python of the environment that _VENV_VARIABLE names, or else of .venv-peers, which is made if need be."""
    if given := os.environ.get(_VENV_VARIABLE):
        return Path(given, "bin/python").absolute()
    venv = Path(".venv-peers")
    if not (venv / ".installed").exists():
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        subprocess.run([venv / "bin/pip", "install", "--quiet", *_PACKAGES], check=True, stdout=sys.stderr)
        (venv / ".installed").touch()
    return (venv / "bin/python").absolute()


def _ratios(predicted: np.ndarray, windows: Windows) -> dict[str, float]:
    """By horizon, the mean over people of the RMSE, as a ratio to that of persistence."""
    people = windows.places_by_person().values()

    def rmse(errors: np.ndarray) -> float:
        return float(np.mean([np.sqrt(np.nanmean(errors[places] ** 2)) for places in people]))

    ratios = {}
    for minutes in HORIZONS:
        place = int(minutes) // STEP_MIN - 1
        observed = windows.observed[:, place]
        ratios[minutes] = rmse(predicted[:, place] - observed) / rmse(windows.now - observed)
    return ratios


if __name__ == "__main__":
    print_measured(measure)
