"""The cells that a study's tables need, each once, and the running of those that are not yet in the store."""

import logging
from collections import Counter

from bgforecast.cohort import Cohort
from bgforecast.config import Config
from bgforecast.config.sections import FinetuneSettings
from bgforecast.workflows.child_runs import Prepared
from bgforecast.workflows.identity import identity
from bgforecast.workflows.studies.cell_runs import CellRuns
from bgforecast.workflows.studies.cells import Cell, Store, Unsuited
from bgforecast.workflows.studies.plan import BASELINES, PlannedTable
from bgforecast.workflows.studies.queue import Queue
from bgforecast.workflows.tracking import Run
from bgforecast.workflows.workers import Workers, run_tasks
from bgforecast.workflows.workers.outcome import Outcome

_log = logging.getLogger(__name__)

_DATA = {"scenario", "subjects", "split", "inputs", "recommend"}


class Matrix:
    """With `each_person`, a config is a cell for every person, who is fitted as if there were no one else."""

    def __init__(self, tables: list[PlannedTable], cohort: Cohort, each_person: bool, store: Store) -> None:
        self.cohort = cohort
        self.each_person = each_person
        self.store = store
        self.cells: dict[str, Cell] = {}
        # Why a cell has no result, by its key.
        self.failures: dict[str, str] = {}
        self.skipped: dict[str, str] = {}
        self._own_cohorts = {subject: cohort.select([subject]) for subject in cohort.ids} if each_person else {}
        self._made: dict[str, list[Cell]] = {}
        for entry in (entry for table in tables for entry in table.entries.values()):
            needs: set[str] = {entry.score.part}
            if entry.score.seeds == "best":
                needs.add("validation")
            if len(entry.candidates) > 1:
                needs.add("error")
            for candidate, configs in entry.candidates.items():
                for config in configs:
                    for cell in self.cells_of(config, ", ".join(filter(None, (entry.name, candidate)))):
                        cell.needs |= needs

    def cells_of(self, config: Config, name: str = "") -> list[Cell]:
        text = config.model_dump_json()
        if text not in self._made:
            if config.subjects:
                self.cohort.select(config.subjects)  # refuses unknown ids
            groups = [[one] for one in config.subjects or self.cohort.ids] if self.each_person else [config.subjects]
            self._made[text] = [self._cell(config.model_copy(update={"subjects": group}), name) for group in groups]
        return self._made[text]

    def _cell(self, config: Config, name: str) -> Cell:
        # One person's cell is known by their data alone, so it outlasts a change to anyone else's.
        cohort = self._own_cohorts[config.subjects[0]] if self.each_person and config.subjects else self.cohort
        key = identity(config, cohort)
        former_key = identity(config, self.cohort) if self.each_person else None
        training = config.training
        shared_key = None
        if training.mode != "personal":
            # With fine-tuning to follow, `last_days` limits that alone.
            last_days = None if training.mode == "finetune" else training.last_days
            population = {"mode": "population", "last_days": last_days}
            start = {"training": training.model_copy(update=population), "finetune": FinetuneSettings()}
            shared_key = identity(config.model_copy(update=start), cohort)
        person = f", person {config.subjects[0]}" if self.each_person and config.subjects else ""
        name = f"{name or config.model}, seed {config.seed}{person}"
        return self.cells.setdefault(key, Cell(key, name, config, set(), shared_key, former_key))

    def complete(self, workers: Workers, run: Run) -> None:
        sharing = Counter(cell.shared_key for cell in self.cells.values() if cell.shared_key)
        # Neighbours then share their prepared data.
        in_order = sorted(self.cells.values(), key=lambda cell: cell.config.model_dump_json(include=_DATA))
        prepared = Prepared(self.cohort)
        for cell in in_order:
            self.store.take_over_former(cell)
            self.store.add_missing_baselines(cell, set(BASELINES[cell.config.task].values()), prepared)
        waiting = [cell for cell in in_order if self.store.facts(cell) is None]
        total = len(waiting)
        _log.info(f"{len(self.cells)} cells: {len(self.cells) - total} are finished, {total} to run.")
        cell_runs = CellRuns(run, self.store)
        unfinished = {cell.key for cell in waiting}
        cell_runs.adopt([cell for cell in self.cells.values() if cell.key not in unfinished])

        queue = Queue(waiting, sharing, self.store, self.each_person)
        done = 0
        for cells, outcome in run_tasks(workers, lambda: queue.next_task(workers.capacity())):
            queue.release(cells)
            if outcome.failure and len(cells) > 1:
                _log.info(f"{len(cells)} cells failed side by side, and will run one by one. {outcome.failure}")
                queue.retry_alone(cells)
                continue
            for cell, value in zip(cells, outcome.value or [None], strict=True):
                done += 1
                own = Outcome(value, outcome.failure, outcome.seconds / len(cells))
                self._record(cell, own, cell_runs, f"[{done} of {total}]")
        cell_runs.flush()

    def _record(self, cell: Cell, outcome: Outcome, cell_runs: CellRuns, progress: str) -> None:
        if isinstance(outcome.value, Unsuited):
            self.skipped[cell.key] = outcome.value.cause
            _log.info(f"{progress} {cell.name}: skipped. {outcome.value.cause}")
            return
        if outcome.failure:
            self.failures[cell.key] = outcome.failure
        else:
            self.store.save(cell, outcome.value)
        news = f"failed. {outcome.failure}" if outcome.failure else f"{outcome.seconds:.0f} s"
        _log.info(f"{progress} {cell.name}: {news}")
        cell_runs.add(cell, outcome.seconds, outcome.failure)
