"""From a study file to its tables, and to the settings behind each of their entries. No data is needed yet."""

import itertools
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache

from bgforecast.config import Config, configure
from bgforecast.config.resolve import flatten, merge, validate
from bgforecast.config.sections import Section
from bgforecast.config.study import DEFAULT_TABLE, Choice, Score, Settings, Study, StudyTable, levels_of
from bgforecast.errors import InputError, unknown
from bgforecast.signals.dosing_habits import SCORED_BASELINES
from bgforecast.workflows.jobs import job_for
from bgforecast.workflows.studies.checks import check_cell, check_labels, published_figures

# Task -> row -> the column of the predictions table that every table scores beside the models.
BASELINES = {
    "forecast": {"persistence": "persistence"},
    "recommend": {column.replace("_", " "): column for column in SCORED_BASELINES},
}
AVERAGE = "average"
# A study has one cohort, one folder and one set of workers.
_WHOLE_STUDY = ("data", "out", "read", "simulation", "workers", "scheduler", "tracking", "unit")
# Settings that decide which points are scored. Without `tables`, factors that touch them make the columns.
_POINTS = ("split.", "score.", "scenario", "task", "subjects", "recommend.examples", "inputs.horizons_min")


class _Scoring(Section):
    score: Score = Score()


@dataclass(frozen=True)
class _Line:
    """A row or a column: the levels that it stands for, and settings of its own. A level of None is to be chosen."""

    label: str
    levels: dict[str, str | None] = field(default_factory=dict)
    settings: Settings = field(default_factory=dict)


@dataclass(frozen=True)
class TableEntry:
    """Where a row meets a column. `candidates` maps a name to a config for each seed; validation picks among them."""

    name: str
    score: Score
    candidates: dict[str, list[Config]]


@dataclass(frozen=True)
class PlannedTable:
    table: StudyTable
    rows: list[str]
    columns: list[str]
    entries: dict[tuple[str, str], TableEntry]
    published: dict[tuple[str, str], float]


def study_config(study: Study) -> Config:
    """The settings of the study as a whole."""
    return common_config(study, *_WHOLE_STUDY, "subjects", "task")


def common_config(study: Study, *names: str) -> Config:
    """With only the settings or sections `names`, as they are before any factor changes them."""
    settings = merge(study.settings, study.quick.settings if study.is_quick else {}, study.overrides)
    return configure(None, {name: settings[name] for name in names if name in settings})


def plan_tables(study: Study) -> list[PlannedTable]:
    """Every setting is checked here, before anything is read or fitted."""
    planner = _Planner(study)
    tables = planner.plan_all()
    if planner.offered - planner.taken and (study.only or study.only_tables):
        # The option may be meant for a model that was left out.
        planner = _Planner(study.model_copy(update={"only": {}, "only_tables": [], "seeds": 1}))
        planner.plan_all()
    for option in sorted(planner.offered - planner.taken):
        raise unknown("setting", f"network.{option}", {f"network.{name}" for name in planner.known})
    if not tables:
        raise InputError("`only` leaves no table with a row and a column. Keep more levels.")
    return tables


class _Planner:
    def __init__(self, study: Study) -> None:
        self.study = study
        self.quick = study.quick if study.is_quick else type(study.quick)()
        self.only = self.quick.only | study.only
        # The network.* options given for every cell, those that some model took, and all that any could take.
        self.offered: set[str] = set()
        self.taken: set[str] = set()
        self.known: set[str] = set()

    def plan_all(self) -> list[PlannedTable]:
        tables = self.study.tables or [self.default_table()]
        planned = [self.plan(table) for table in tables if self.study.keeps(table.name)]
        return [table for table in planned if table]

    def default_table(self) -> StudyTable:
        """Every combination, against the first."""
        rows: Choice = {}
        columns: Choice = {}
        for factor, levels in self.study.matrix.items():
            keys = [key for settings in levels.values() for key in flatten(merge(settings))]
            if any(key.startswith(_POINTS) for key in keys):
                columns[factor] = "all"
            else:
                rows[factor] = "all"
        first = self._entry("", [self._lines([rows])[0], self._lines([columns])[0]])
        config = next(iter(first.candidates.values()))[0]
        if config.task == "forecast" and first.score.horizon_min is None:
            horizons = sorted(config.inputs.horizons_min)
            if "inputs.horizons_min" not in columns:
                columns["score.horizon_min"] = [each for each in (30, 60, 120) if each in horizons] or horizons[-1:]
        rows = rows or {"label": config.model}
        labels = [line.label for line in self._lines([rows])]
        return StudyTable(
            name=DEFAULT_TABLE,
            title="All settings",
            rows=[rows],
            columns=[columns],
            against=labels[:1],
            tests=["t-test"],
        )

    def plan(self, table: StudyTable) -> PlannedTable | None:
        rows = self._lines(table.rows)
        columns = self._lines(table.columns)
        where = self._lines([table.where])
        if len(where) != 1:
            raise InputError(f"In the table '{table.title}', `where` takes one level of each factor, not a list.")
        heads = [column.label for column in columns]
        if table.average:
            heads.append(AVERAGE)
        check_labels(table, [row.label for row in rows], heads, [*BASELINES["forecast"], *BASELINES["recommend"]])
        published = published_figures(table, heads)
        rows = list(filter(self._kept, rows))
        columns = list(filter(self._kept, columns))
        where = list(filter(self._kept, where))
        entries = {
            (row.label, column.label): self._entry(table.title, [fixed, column, row])
            for fixed, row, column in itertools.product(where, rows, columns)
        }
        configs = [seeds[0] for entry in entries.values() for seeds in entry.candidates.values()]
        if table.trace and any(config.task != "forecast" for config in configs):
            raise InputError(f"In the table '{table.title}', `trace` is for forecasters. Use `error_boxes`.")
        labels = [row.label for row in rows]
        return PlannedTable(table, labels, [c.label for c in columns], entries, published) if entries else None

    def _kept(self, line: _Line) -> bool:
        return all(level in (None, *self.only.get(factor, [level])) for factor, level in line.levels.items())

    def _lines(self, choices: Iterable[Choice]) -> list[_Line]:
        return [line for choice in choices for line in self._product(choice)]

    def _product(self, choice: Choice) -> Iterator[_Line]:
        axes = {key: self._axis(key, value) for key, value in choice.items() if key != "label"}
        for parts in itertools.product(*axes.values()):
            label = str(choice.get("label", ", ".join(part.label for part in parts if part.label)))
            for key, part in zip(axes, parts, strict=True):
                label = label.replace(f"{{{key}}}", part.label)
            levels = {factor: level for part in parts for factor, level in part.levels.items()}
            yield _Line(label, levels, merge(*(part.settings for part in parts)))

    def _axis(self, key: str, value: object) -> list[_Line]:
        values = value if isinstance(value, list) else [value]
        if not values:
            raise InputError(f"A table lists no level of '{key}'. Name some, or write `all`.")
        if key not in self.study.matrix:
            if "." not in key and key not in Config.model_fields:
                raise unknown("factor", key, self.study.matrix)
            try:
                return [_Line(name, settings=settings) for name, settings in levels_of(key, values).items()]
            except ValueError as error:
                raise InputError(f"A table is wrong: {error}.") from None
        levels = self.study.matrix[key]
        if value == "best":
            return [_Line("", {key: None})]
        by_value = {str(settings.get(key)): name for name, settings in levels.items() if key in settings}
        names = list(levels) if value == "all" else [by_value.get(str(each), str(each)) for each in values]
        for name in set(names) - set(levels):
            raise unknown(f"level of '{key}':", name, levels)
        return [_Line(name, {key: name}) for name in names]

    def _entry(self, title: str, lines: list[_Line]) -> TableEntry:
        study = self.study
        levels = {factor: level for line in lines for factor, level in line.levels.items()}
        own = merge(*(line.settings for line in lines))
        chosen = [factor for factor in study.matrix if factor in levels]
        options = [[levels[f]] if levels[f] else self.only.get(f, list(study.matrix[f])) for f in chosen]
        name = ", ".join(filter(None, (levels[f] for f in chosen if not f.startswith("score.")))) or lines[-1].label
        candidates = {}
        score = Score()
        for picks in itertools.product(*options):
            pairs = [(factor, str(level)) for factor, level in zip(chosen, picks, strict=True)]
            layers = [study.matrix[factor][level] for factor, level in pairs]
            quicker = [self.quick.matrix.get(factor, {}).get(level, {}) for factor, level in pairs]
            for key in set(merge(*layers, own)) & set(_WHOLE_STUDY):
                raise InputError(f"'{key}' cannot vary within a study. Put it under `settings`, and run one for each.")
            try:
                scored = [self._config(seed, merge(*layers, own), merge(*quicker)) for seed in study.seed_list]
            except InputError as error:
                raise InputError(f"In the study{f' ({name})' if name else ''}: {error}") from None
            score = scored[0][1]
            picked = (level for (_, level), choices in zip(pairs, options, strict=True) if len(choices) > 1)
            candidates[", ".join(picked)] = [config for config, _ in scored]
        return TableEntry(name, score, candidates)

    def _config(self, seed: int, own: Settings, quicker: Settings) -> tuple[Config, Score]:
        study = self.study
        seeded = {"seed": seed} | ({"split.seed": seed} if study.split_by_seed else {})
        settings = merge(seeded, study.settings, own, self.quick.settings, quicker, study.overrides)
        score = validate(_Scoring, {"score": settings.pop("score", {})}).score
        if isinstance(network := settings.get("network"), dict):
            # An option given for the whole study applies to the models that have it.
            general = set(network) - set(merge(own, quicker).get("network", {}))
            options = _options(json.dumps({key: settings.get(key) for key in ("task", "model", "scenario")}))
            settings["network"] = {key: value for key, value in network.items() if key in options or key not in general}
            self.offered |= general
            self.taken |= set(network) & options
            self.known |= options
        config = configure(None, settings)
        config = job_for(config.task).complete(config)
        check_cell(config, score)
        return config, score


@cache
def _options(model: str) -> set[str]:
    config = configure(None, {key: value for key, value in json.loads(model).items() if value})
    return set(job_for(config.task).complete(config).network)
