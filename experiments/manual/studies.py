"""A table of a recorded study, for the manual."""

from collections.abc import Mapping, Sequence
from typing import Any

from bgforecast.errors import InputError, unknown
from bgforecast.reports.numbers import MISSING
from bgforecast.units import mgdl_per
from experiments.manual import figures
from experiments.manual.summaries import Fields, load

_ERRORS = ("error", "error_over_seeds", "pooled_error_over_seeds", "sd_over_seeds")
_IN_UNIT = ("mean", "low", "high", "pooled", "by_seed", "extremes", "published", "published_extremes", *_ERRORS)

Labels = Sequence[str] | Mapping[str, str] | None


class StudyTable:
    """The table `name` of experiments/results/STUDY.json, with glucose in `unit` (left out, that of its report).

    Rows and columns go by their labels. `column` may be left out where there is only one.
    """

    def __init__(self, study: str, name: str, unit: str | None = None) -> None:
        summary = load(study)
        if name not in summary.tables:
            raise unknown("table", name, summary.tables)
        self._table = summary.tables[name]
        self._mgdl_per_unit = mgdl_per(unit or summary.shown_unit)
        self.rows: list[str] = self._table.rows
        self.columns: list[str] = list(self._table.columns)

    def score(self, row: str, column: str | None = None) -> Fields:
        """The entry of metrics.json, such as `mean` and `error` over people. `people` is their number."""
        found = self._column(column)
        return self._in_unit(found.entries[row], found)

    def difference(self, row: str, against: str, column: str | None = None) -> Fields:
        """`row` less `against`, paired by person: `mean`, the 95% interval `low` to `high`, `people`, `better`, `p`."""
        found = self._column(column)
        by_pair = {(each.row, each.against): each for each in found.differences}
        if (row, against) in by_pair:
            return self._in_unit(by_pair[row, against], found)
        if (against, row) not in by_pair:
            raise InputError(f"the study does not compare '{row}' with '{against}'. Add them to the table's `pairs`")
        reverse = self.difference(against, row, column)
        # Ties are not stored, so the counts of people and seeds that are better cannot be turned round.
        turned = Fields({key: reverse[key] for key in ("people", "sd_over_seeds") if key in reverse})
        for key, opposite in {"mean": "mean", "low": "high", "high": "low", "by_seed": "by_seed"}.items():
            turned[key] = _scaled(reverse.get(opposite), -1)
        turned["p"] = None if reverse.p is None else 1 - reverse.p
        return turned

    def test(self, name: str, column: str | None = None) -> Fields:
        """`statistic`, `df` and `p` of "anova" or "friedman"."""
        return self._column(column).tests[name]

    def table(self, like: str = "0.00 ± 0.00", rows: Labels = None, columns: Labels = None, corner: str = "") -> str:
        """The scores, each written `like` the example. `rows` and `columns` choose labels, or map them to new ones."""
        shown = _renamed(columns or self.columns)
        head = [corner, *(self._heading(column, title) for column, title in shown.items())]
        body = [
            [title, *(self.cell(row, column, like) for column in shown)]
            for row, title in _renamed(rows or self.rows).items()
        ]
        return figures.table(head, body)

    def cell(self, row: str, column: str | None = None, like: str = "0.00 ± 0.00") -> str:
        """One score as text, marked if some of its cells did not finish, or if it is leaky and its column is not."""
        if row not in self.rows:
            raise unknown("row", row, self.rows)
        if row not in self._column(column).entries or self.score(row, column).mean is None:
            return MISSING
        score = self.score(row, column)
        text = figures.like(like.partition(" ±")[0] if score.error is None else like, score)
        if score.leaky and not self._is_leaky(column):
            text += " (**leaky**)"
        if score.incomplete:
            text += " (incomplete)"
        return text

    def _heading(self, column: str, title: str) -> str:
        return f"{title} (**leaky**)" if self._is_leaky(column) and "leaky" not in title.lower() else title

    def _is_leaky(self, column: str | None) -> bool:
        return all(entry.leaky for entry in self._column(column).entries.values())

    def _column(self, label: str | None) -> Fields:
        if label is None and len(self.columns) > 1:
            raise InputError(f"name one of the columns {self.columns}")
        return self._table.columns[self.columns[0] if label is None else label]

    def _in_unit(self, values: Mapping[str, Any], column: Fields) -> Fields:
        factor = 1 / self._mgdl_per_unit if column.quantity == "mg/dL" else 1.0
        return Fields(values, **{key: _scaled(values[key], factor) for key in _IN_UNIT if key in values})


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, Mapping):
        return Fields({key: _scaled(each, factor) for key, each in value.items()})
    if isinstance(value, list):
        return [_scaled(each, factor) for each in value]
    return value * factor if isinstance(value, int | float) else value


def _renamed(labels: Sequence[str] | Mapping[str, str]) -> dict[str, str]:
    return dict(labels) if isinstance(labels, Mapping) else {label: label for label in labels}
