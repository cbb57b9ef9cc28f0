"""A study's cells as child runs in MLflow."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import polars as pl

from bgforecast.workflows.child_runs import PARENT_TAG, Child, Children, error_text
from bgforecast.workflows.studies.cells import Cell, Store
from bgforecast.workflows.studies.scores import person_scores
from bgforecast.workflows.tracking import Run

if TYPE_CHECKING:
    from mlflow import MlflowClient

# The horizons that have a column of their own, as in a training run.
_HEADLINE_MIN = (30, 60, 120)
_MAIN_MIN = 30
_NOT_FAILED = f"tags.cell != '' and tags.`{PARENT_TAG}` != '' and attributes.status != 'FAILED'"


class CellRuns:
    def __init__(self, parent: Run, store: Store) -> None:
        self._parent = parent
        self._store = store
        self._children = Children(parent, "study")

    def add(self, cell: Cell, seconds: float = 0.0, failure: str | None = None, run_id: str | None = None) -> None:
        """Log a cell that has failed, or is in the store."""
        if self._parent.id is None:
            return
        metrics = {} if failure else self._scores(cell)
        description = f"Failed: {failure}" if failure else _description(cell, metrics)
        tags = {"cell": cell.key}
        self._children.add(Child(cell.name, cell.config, description, metrics, tags, seconds, failure, run_id=run_id))

    def adopt(self, finished: list[Cell]) -> None:
        """Move the runs of cells that earlier commands finished under this command's run. Those without get one."""
        earlier: dict[str, str] = {}

        def find(client: "MlflowClient", parent_id: str) -> None:
            experiment_id = client.get_run(parent_id).info.experiment_id
            studies: dict[str, str] = {}
            for run in _cell_runs(client, experiment_id):
                study_id = run.data.tags[PARENT_TAG]
                if study_id not in studies:
                    studies[study_id] = client.get_run(study_id).info.run_name
                # Another study may have fitted the same cell for itself. Version 0.1.0 named a run by its title alone.
                if studies[study_id] in (self._parent.name, self._parent.title):
                    earlier.setdefault(run.data.tags["cell"], run.info.run_id)

        if finished and self._parent.attempt(find):
            for cell in finished:
                self.add(cell, run_id=earlier.get(cell.key) or earlier.get(cell.former_key or ""))

    def flush(self) -> None:
        self._children.flush()

    def _scores(self, cell: Cell) -> dict[str, float]:
        """The cell's RMSE on all its own points: for each person, then the mean over people."""
        scores = {}
        for part in sorted(cell.needs & {"test", "validation"}):
            rows = self._store.rows(cell, part, None)
            for (horizon_min,), at_horizon in rows.partition_by("horizon_min", as_dict=True).items():
                rmse = _rmse(at_horizon)
                scores[f"{part}_rmse_by_horizon@{horizon_min}"] = rmse
                if cell.config.task == "forecast" and horizon_min in _HEADLINE_MIN:
                    scores[f"{part}_rmse_{horizon_min}"] = rmse
                    persistence = _rmse(at_horizon.with_columns(predicted="persistence"))
                    scores[f"{part}_rmse_ratio_{horizon_min}"] = rmse / persistence if rmse and persistence else None
            if cell.config.task == "recommend":
                scores[f"{part}_rmse"] = _rmse(rows)
        scores["validation_error"] = (self._store.facts(cell) or {}).get("validation_error")
        return {name: value for name, value in scores.items() if value is not None}


def _rmse(rows: pl.DataFrame) -> float | None:
    return person_scores(rows, "rmse").select(pl.mean("value")).item()


def _description(cell: Cell, scores: dict[str, float]) -> str:
    part = "test" if "test" in cell.needs else "validation"
    if f"{part}_rmse" in scores:
        return f"The {part} RMSE is {error_text(scores[f'{part}_rmse'], cell.config)}."
    prefix = f"{part}_rmse_by_horizon@"
    horizons_min = [int(name.removeprefix(prefix)) for name in scores if name.startswith(prefix)]
    if not horizons_min:
        return f"The {part} part has no point to score."
    shown_min = min(horizons_min, key=lambda minutes: abs(minutes - _MAIN_MIN))
    return f"At {shown_min} minutes the {part} RMSE is {error_text(scores[f'{prefix}{shown_min}'], cell.config)}."


def _cell_runs(client: "MlflowClient", experiment_id: str) -> Iterator[Any]:
    """The runs of cells that did not fail, the latest first."""
    token = None
    while True:
        page = client.search_runs([experiment_id], _NOT_FAILED, page_token=token)
        yield from page
        token = page.token
        if not token:
            return
