"""Cells: one fit each, and the store that keeps their predictions between commands."""

import io
import json
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from bgforecast.config import Config
from bgforecast.errors import InputError
from bgforecast.files import write_atomically
from bgforecast.tasks.fitting import FitHooks
from bgforecast.tasks.requests import Training, carry_out, each_of
from bgforecast.workflows.child_runs import Prepared
from bgforecast.workflows.jobs import job_for
from bgforecast.workflows.run_source import code_version
from bgforecast.workflows.studies.scores import POINT
from bgforecast.workflows.workers.outcome import one_thread

FORMAT_VERSION = 1


@dataclass
class Cell:
    """`needs` holds "test" and "validation" for the rows of those parts, and "error" for the validation error.

    Cells with the same `shared_key` begin with the same population fit. One person's cell has a `former_key` too, made
    of the whole cohort, under which versions up to 0.2.0 stored it.
    """

    key: str
    name: str
    config: Config
    needs: set[str]
    shared_key: str | None
    former_key: str | None = None


@dataclass(frozen=True)
class CellResult:
    """`rows` has a `part` column. `shared` holds the files of the population fit, for the cells that begin with it."""

    rows: pl.DataFrame
    facts: dict[str, Any]
    shared: dict[str, bytes]


@dataclass(frozen=True)
class Unsuited:
    """The data cannot serve the cell, as when it has no examples of a scenario. That is no fault of the study."""

    cause: str


class Order(NamedTuple):
    """What a worker needs to run a cell.

    `shared` is None if no other cell has this one's population fit, and empty if that is yet to be made.
    """

    config: Config
    needs: set[str]
    shared: dict[str, bytes] | None


def run_cells(prepared: Prepared, orders: Sequence[Order]) -> list[CellResult | Unsuited]:
    """The result of each order. Several are trained side by side, and each is given an equal share of the time."""
    results: dict[int, CellResult | Unsuited] = {}
    data = {}
    for place, order in enumerate(orders):
        try:
            data[place] = prepared.data(order.config)
        except InputError as refusal:
            results[place] = Unsuited(str(refusal))
    with one_thread(), tempfile.TemporaryDirectory() as scratch:
        folders = {place: Path(scratch, str(place)) for place in data}
        trainings = [_training(orders[place], data[place], folders[place]) for place in data]
        started = time.thread_time()
        models = carry_out(each_of(trainings, orders[0].config.trainer))
        training_s = time.thread_time() - started
        for place, model in zip(data, models, strict=True):
            results[place] = _result(orders[place], model, data[place], folders[place], training_s / len(models))
    return [results[place] for place in range(len(orders))]


def _training(order: Order, data: Any, folder: Path) -> Training[Any]:
    folder.mkdir()
    for name, content in (order.shared or {}).items():
        (folder / name).write_bytes(content)
    hooks = FitHooks(checkpoints=None if order.shared is None else folder)
    return job_for(order.config.task).training(order.config, data, hooks)


def _result(order: Order, model: Any, data: Any, folder: Path, training_s: float) -> CellResult:
    job = job_for(order.config.task)
    parts = [part for part in ("test", "validation") if part in order.needs]
    rows = pl.concat([job.predictions(model, data, part).with_columns(part=pl.lit(part)) for part in parts])
    facts = {
        "has": sorted(order.needs),
        "validation_error": job.validation_error(model, data) if "error" in order.needs else None,
        "notes": list(data.notes),
        "weights": _count_weights(model),
        "training_s": training_s,
        "code": code_version(),
    }
    made = [] if order.shared else [path for path in folder.glob("*.safetensors") if "own" not in path.name]
    return CellResult(rows, facts, {path.name: path.read_bytes() for path in made})


def _count_weights(model: Any) -> int:
    """Those that gradients train, in the network that answers for one person. An ensemble counts all its members."""
    network = model.shared if model.shared is not None else next(iter(model.own.values()))
    return sum(weight.numel() for weight in network.parameters())


def with_baselines(prepared: Prepared, config: Config, rows: pl.DataFrame) -> pl.DataFrame | None:
    """A recommender's stored `rows` with the baselines that were added since. None if its examples are no longer those.

    A baseline does not depend on the model, so one that takes no training gives the same columns.
    """
    job = job_for(config.task)
    untrained = config.training.model_copy(update={"init_from": None})
    stand_in = job.complete(config.model_copy(update={"model": "carb-ratio", "network": {}, "training": untrained}))
    try:
        data = prepared.data(stand_in)
    except InputError:
        return None
    model = job.fit(stand_in, data, FitHooks())
    today = pl.concat([job.predictions(model, data, part) for part in rows["part"].unique(maintain_order=True)])
    example = [*POINT, "observed"]
    if not today.select(example).equals(rows.select(example)):
        return None
    return rows.with_columns(today.drop(rows.columns, strict=False))


class Store:
    """A Parquet file for each cell, written whole or not at all. One that cannot be read counts as not yet run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(exist_ok=True)
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()

    def facts(self, cell: Cell) -> dict[str, Any] | None:
        """None unless the cell is finished."""
        try:
            facts = json.loads(pl.read_parquet_metadata(self._path(cell))["bgforecast"])
            return facts if facts["format_version"] == FORMAT_VERSION and cell.needs <= set(facts["has"]) else None
        except (OSError, ValueError, KeyError, pl.exceptions.PolarsError):
            return None

    def rows(self, cell: Cell, part: str, horizon_min: int | None) -> pl.DataFrame:
        rows = pl.scan_parquet(self._path(cell), glob=False).filter(part=part)
        if horizon_min:
            rows = rows.filter(horizon_min=horizon_min)
        return rows.collect()

    def shared(self, cell: Cell) -> dict[str, bytes]:
        paths = self.folder.glob(f"{cell.shared_key}.*.safetensors")
        return {path.name.partition(".")[2]: path.read_bytes() for path in paths}

    def save(self, cell: Cell, fitted: CellResult) -> None:
        for name, content in fitted.shared.items():
            write_atomically(self.folder / f"{cell.shared_key}.{name}", content)
        facts = {"format_version": FORMAT_VERSION, "settings": cell.config.shareable(), **fitted.facts}
        file = io.BytesIO()
        fitted.rows.write_parquet(file, metadata={"bgforecast": json.dumps(facts)})
        write_atomically(self._path(cell), file.getvalue())

    def take_over_former(self, cell: Cell) -> None:
        """Move what is stored under the cell's former key to its key."""
        former = self.folder / f"{cell.former_key}.parquet"
        if cell.former_key and former.exists() and not self._path(cell).exists():
            former.replace(self._path(cell))

    def add_missing_baselines(self, cell: Cell, columns: set[str], prepared: Prepared) -> None:
        """Bring a finished cell of an earlier version up to date, or else forget it."""
        facts = self.facts(cell)
        if facts is None or columns <= set(pl.scan_parquet(self._path(cell), glob=False).collect_schema()):
            return
        rows = with_baselines(prepared, cell.config, pl.read_parquet(self._path(cell), glob=False))
        if rows is None:
            self._path(cell).unlink()
        else:
            self.save(cell, CellResult(rows, facts, {}))

    def _path(self, cell: Cell) -> Path:
        return self.folder / f"{cell.key}.parquet"
