"""The whole `bgforecast predict`: on one person's table, on all of DATA with --subject, and with `pretrained`.

Each version forecasts with its own default model, trained for one epoch. `torch_s` is the least that any could take.
"""

import statistics
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from bgforecast import Cohort
from experiments.benchmarks.common import cohort_of, report
from experiments.benchmarks.versions import RELEASE, THIS, Version, versions

_ROUNDS = 3
_TORCH_ALONE = "import gc, os; gc.disable(); import torch; os._exit(0)"


def measure(data: str | None = None) -> dict:
    """Medians of rounds in which the versions take turns."""
    cohort = cohort_of(data)
    subject = cohort.ids[0]
    times_s = defaultdict(lambda: defaultdict(list))
    torch_s = []
    with versions(RELEASE) as found, TemporaryDirectory() as scratch:
        folder = Path(scratch)
        one_person = _write_table(cohort.select([subject]), folder / "one.csv")
        everyone = str(Path(data).resolve()) if data else _write_table(cohort, folder / "all.csv")
        cases = {}
        for name, version in found.items():
            model = _trained(version, one_person, folder / name)
            cases[name, "one_person"] = [model, "--data", one_person]
            cases[name, "cohort"] = [model, "--data", everyone, "--subject", subject]
            if (version.folder / "bgforecast/models/pretrained").is_dir():
                cases[name, "pretrained"] = ["pretrained", "--data", one_person]
        for _ in range(_ROUNDS):
            torch_s.append(found[THIS].seconds(["-c", _TORCH_ALONE], folder))
            for (name, case), arguments in cases.items():
                times_s[name][case].append(found[name].seconds(["-m", "bgforecast", "predict", *arguments], folder))
    medians = {name: {case: statistics.median(each) for case, each in own.items()} for name, own in times_s.items()}
    ratios = {
        name: {case: medians[THIS][case] / seconds for case, seconds in own.items()}
        for name, own in medians.items()
        if name != THIS
    }
    return {"wall_s": medians, "ratio_to": ratios, "torch_s": statistics.median(torch_s)}


def _write_table(cohort: Cohort, path: Path) -> str:
    tables = [cohort.readings.select("subject", "time", "glucose")]
    for kind in ("bolus", "carbs"):
        events = cohort.events.filter(kind=kind)
        tables.append(events.select("subject", "time", pl.col("amount").alias(kind)))
    rows = pl.concat(tables, how="diagonal").sort("subject", "time")
    rows.write_csv(path, datetime_format="%Y-%m-%d %H:%M:%S")
    return str(path)


def _trained(version: Version, data: str, out: Path) -> str:
    settings = ["--data", data, "--out", str(out), "training.epochs=1", "tracking.enabled=false"]
    version.seconds(["-m", "bgforecast", "train", *settings], out.parent)
    return str(out / "model")


if __name__ == "__main__":
    report(measure)
