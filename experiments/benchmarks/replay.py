"""The in-range recommender where the truth is known: on the simulator's bench, and in bodies with other equations."""

import json
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import bgforecast
from experiments.benchmarks.bodies import Bergman, LoopCurves
from experiments.benchmarks.other_bodies import replay_body
from experiments.benchmarks.parts import part

_QUIET = ("tracking.enabled=false", "trainer.enable_progress_bar=false")


def measure() -> dict:
    runs = {
        "harder": partial(_bench, "in-range"),
        "tidy": partial(_bench, "in-range", harder=False),
        "corrector_at_meals": partial(_bench, "corrector", weeks=0),
        "corrector_at_highs": partial(_bench, "corrector", "scenario=bolus", weeks=0),
        "bergman": partial(replay_body, Bergman, seed=1),
        "loop_curves": partial(replay_body, LoopCurves, seed=2),
        "closed_loop": partial(replay_body, LoopCurves, seed=3, closed_loop=True),
    }
    return {name: part(name, run) for name, run in runs.items()}


def _bench(recommender: str, *settings: str, **bench: Any) -> dict:
    """`bgforecast replay`'s scores by kind of moment and adviser, with the paired change in risk from the reference."""
    with TemporaryDirectory() as folder:
        metrics = bgforecast.replay(recommender, *_QUIET, *settings, out=folder, **bench)
    groups = metrics["decisions"] | ({"week": metrics["weeks"]} if metrics["weeks"] else {})
    found: dict = {}
    for moment, group in groups.items():
        found[moment] = {}
        for adviser, scores in group["recommenders"].items():
            change = scores.pop("against").get(group["reference"], {}).get("risk")
            found[moment][adviser] = scores | {"change": change}
    return found


if __name__ == "__main__":
    print(json.dumps(measure(), indent=1))
