"""The cells of a study that wait to be run: which may start now, and which can go side by side."""

import math
from collections import Counter
from functools import partial
from typing import Any

from bgforecast.workflows.child_runs import for_workers
from bgforecast.workflows.studies.cells import Cell, Order, Store, run_cells
from bgforecast.workflows.workers import Work

# Cells that run side by side are stored only when the last of them ends, and all their data is in memory until then.
_MOST_SIDE_BY_SIDE = 24


class Queue:
    """`sharing` counts the study's cells that begin with each population fit, by the fit's key."""

    def __init__(self, waiting: list[Cell], sharing: Counter[str], store: Store, each_person: bool) -> None:
        self._waiting = list(waiting)
        self._sharing = sharing
        self._store = store
        self._kinds = {cell.key: _kind(cell, each_person) for cell in waiting}
        # The population fits that are being made. The other cells that begin with one wait for it.
        self._makers: dict[str | None, str] = {}

    def next_task(self, workers: int) -> tuple[list[Cell], Work] | None:
        """The next cells and the work that runs them, leaving enough for the other workers. None if none can start."""
        room = min(math.ceil(len(self._waiting) / max(workers, 1)), _MOST_SIDE_BY_SIDE)
        cells: list[Cell] = []
        orders = []
        for cell in list(self._waiting):
            if len(cells) == room:
                break
            if cell.shared_key in self._makers or (cells and self._kinds[cell.key] != self._kinds[cells[0].key]):
                continue
            cells.append(cell)
            orders.append(self._take(cell))
        return (cells, partial(run_cells, orders=orders)) if cells else None

    def release(self, ended: list[Cell]) -> None:
        """Let the cells start that waited for these."""
        for cell in ended:
            if self._makers.get(cell.shared_key) == cell.key:
                del self._makers[cell.shared_key]

    def retry_alone(self, cells: list[Cell]) -> None:
        """One cell's failure ends all that run beside it. Alone, it harms no other."""
        self._kinds |= {cell.key: cell.key for cell in cells}
        self._waiting = cells + self._waiting

    def _take(self, cell: Cell) -> Order:
        self._waiting.remove(cell)
        shared = self._store.shared(cell) if self._sharing[cell.shared_key or ""] > 1 else None
        if shared == {}:
            self._makers[cell.shared_key] = cell.key
        return Order(for_workers(cell.config), cell.needs, shared)


def _kind(cell: Cell, each_person: bool) -> str:
    """Equal for the cells that go side by side: those that differ only in their seed.

    One person's data is small, so such cells may also differ in the person, the split and the past inputs.
    """
    if not cell.config.trainer.side_by_side:
        return cell.key
    free: dict[str, Any] = {"seed": True}
    if each_person:
        free |= {"subjects": True, "split": True, "inputs": {"past"}}
    return cell.config.model_dump_json(exclude=free)
