"""Run a study: its unfinished cells, then one report on all of them."""

import json
import logging
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bgforecast.cohort import Cohort
from bgforecast.config import Config
from bgforecast.config.resolve import flatten, merge
from bgforecast.config.study import Study, load_study
from bgforecast.errors import InputError
from bgforecast.files import write_atomically
from bgforecast.readers import read
from bgforecast.reports.study import write_study_report
from bgforecast.simulation.layouts import write_layout
from bgforecast.workflows.child_runs import Prepared
from bgforecast.workflows.jobs.base import load_cohort
from bgforecast.workflows.output import open_output
from bgforecast.workflows.studies.cells import FORMAT_VERSION, Store
from bgforecast.workflows.studies.description import describe_study, first_signals
from bgforecast.workflows.studies.matrix import Matrix
from bgforecast.workflows.studies.plan import plan_tables, study_config
from bgforecast.workflows.studies.tables import score_table
from bgforecast.workflows.tracking import start_run
from bgforecast.workflows.train import announce, caveat
from bgforecast.workflows.workers import open_workers

_log = logging.getLogger(__name__)

_FILES = ("metrics.json", "report.html")


def study(file: str | Path, *overrides: str | Mapping[str, Any]) -> dict[str, Any]:
    """Run a whole comparison of models, settings and seeds, and write one report on it.

    Each fit is a cell of the study. Finished cells are kept in OUT, so the same call runs only those that are missing.
    MLflow gets one run, with a child run for each cell.

    Args:
        file: The study's YAML file, or the name of a shipped one, such as "mohebbi".
        *overrides: Settings for every cell, as for `configure`: "data=glucose.csv" or {"workers": 2}. "seeds=N" sets
            the number of seeds, and "quick=true" runs the study's short form. Left out, `out` is out/studies/NAME.

    Returns:
        The content of metrics.json. "tables" holds the scores, with glucose in mg/dL, boluses in U and carbs in g.
        A cell that fails does not stop the study, and is listed under "failures".

    Raises:
        InputError: The file, a setting or the data is unusable, or no cell could run.

    Example:
        >>> metrics = bgforecast.study("mohebbi", "data=glucose.csv", "quick=true")
        >>> [table["title"] for table in metrics["tables"]]
    """
    design = load_study(file, *overrides)
    tables = plan_tables(design)
    config = study_config(design)
    with (
        open_output(config.out or Path("out/studies") / Path(file).stem, _FILES) as output,
        open_workers(config) as workers,
        start_run(config, design.title, {"quick": design.is_quick, "seeds": design.seed_list}, "study") as run,
    ):
        cohort = announce(_cohort(design, config), run)
        workers.share(Prepared(cohort))
        matrix = Matrix(tables, cohort, design.people == "each", Store(output.private / "cells"))
        matrix.complete(workers, run)
        causes = matrix.failures | matrix.skipped
        if len(causes) == len(matrix.cells):
            raise InputError(f"No cell of the study could run. The first: {next(iter(causes.values()))}")
        scored = [score_table(table, matrix, design) for table in tables]
        metrics = _head(design, matrix, config.unit) | {"tables": [table for table, _ in scored]}
        metrics["description"] = describe_study(design, tables, matrix)
        write_atomically(output.staging / "metrics.json", json.dumps(metrics, indent=1, allow_nan=False))
        points = [own for _, own in scored]
        signals = first_signals(matrix) if "signals" in design.describe else None
        sections = write_study_report(output.staging / "report.html", metrics, points, signals, config.unit)
        output.publish()
        run.reconnect()
        run.log({"cells": len(matrix.cells), "failed_cells": len(matrix.failures)}, tags={"leaky": metrics["leaky"]})
        for name in _FILES:
            run.log_file(output.folder / name)
        run.log_report(sections, caveat(metrics))
    _log.info(f"Wrote {output.folder}; open {output.folder / 'report.html'}")
    return metrics


def _cohort(design: Study, config: Config) -> Cohort:
    if config.data is None and design.layout != "table":
        # Through the study's own files, so that the people have just what that study recorded.
        with tempfile.TemporaryDirectory() as scratch:
            write_layout(Path(scratch) / "data", design.layout, **config.simulation.model_dump())
            cohort = read(Path(scratch) / "data")
    else:
        cohort = load_cohort(config.model_copy(update={"subjects": None}))
    if config.subjects:
        return cohort.select(config.subjects)
    papers_people = design.paper.people if design.paper else []
    if papers_people and set(papers_people) <= set(cohort.ids):
        return cohort.select(papers_people)
    return cohort


def _head(design: Study, matrix: Matrix, unit: str) -> dict[str, Any]:
    cohort = matrix.cohort
    cells = matrix.cells.values()
    notes = [
        f"{cell.config.scenario}, {cell.config.recommend.examples}: {note}" if cell.config.scenario else note
        for cell in cells
        for note in (matrix.store.facts(cell) or {}).get("notes", [])
    ]
    for note in dict.fromkeys(notes):
        _log.warning(note)
    return {
        "format_version": FORMAT_VERSION,
        "title": design.title,
        "note": design.note,
        "paper": design.paper and design.paper.model_dump(include={"citation", "data"}),
        "quick": design.is_quick,
        "seeds": design.seed_list,
        "unit": "mg/dL",
        "shown_unit": unit,
        "tasks": sorted({cell.config.task for cell in cells}),
        "leaky": any(cell.config.split.leaks for cell in cells),
        "simulated": cohort.simulated,
        "data": {"format": cohort.format, "people": cohort.subjects.height, "fingerprint": cohort.fingerprint()},
        "settings": _common([flatten(cell.config.shareable()) for cell in cells]),
        "warnings": list(dict.fromkeys([*cohort.warnings, *notes])),
        "cells": {cell.key: cell.name for cell in cells},
        "failures": [{"cell": matrix.cells[key].name, "cause": cause} for key, cause in matrix.failures.items()],
        "skipped": [{"cell": matrix.cells[key].name, "cause": cause} for key, cause in matrix.skipped.items()],
    }


def _common(settings: list[dict[str, Any]]) -> dict[str, Any]:
    """What all cells agree on."""
    same = merge({key: value for key, value in settings[0].items() if all(s.get(key) == value for s in settings)})
    return {name: value for name, value in same.items() if name not in ("tune", "tracking", "workers")}
