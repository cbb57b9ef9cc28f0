"""A study file: a matrix of settings, and the tables that compare its parts. docs/studies.md describes it."""

# ruff: noqa: RUF012 (pydantic copies defaults)

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveInt, field_validator

from bgforecast.config.resolve import flatten, merge, parse_overrides, read_yaml, validate
from bgforecast.config.run import Config
from bgforecast.config.sections import Minutes, Section, Seed
from bgforecast.errors import InputError, unknown
from bgforecast.units import unit_name

Settings = dict[str, Any]
# Factor -> a level, a list of levels, "all", or "best" (chosen on validation data). A key with a dot is a setting
# with its values, and "label" names the result, as in "{network}+".
Choice = dict[str, Any]
# The name of the one table of a study that lists none.
DEFAULT_TABLE = "all-settings"
# Of each person's least and greatest score over the seeds: the mean over people, and the extreme.
EXTREMES = ("mean_of_min", "min", "mean_of_max", "max")


class Score(Section):
    """`score.*`: how a cell's predictions become a number. These settings never cause a fit."""

    metric: Literal["rmse", "mae", "mape", "r2"] = "rmse"
    # Left out: all horizons together.
    horizon_min: Minutes | None = None
    night: bool = False
    part: Literal["test", "validation"] = "test"
    # `best`: for each person, the seed with the least MAE on their validation part.
    seeds: Literal["mean", "best"] = "mean"


class StudyTable(Section):
    """Each column scores its rows on the points that they all have."""

    # What `tables=[...]` and metrics.json call it. Left out, it is made from the title.
    name: str = ""
    title: str
    note: str = ""
    where: Choice = {}
    rows: Annotated[list[Choice], Field(min_length=1)]
    columns: Annotated[list[Choice], Field(min_length=1)] = [{}]
    # Paired differences: every row against each of `against`, and each key of `pairs` against its value.
    against: list[str] = []
    pairs: dict[str, str] = {}
    tests: list[Literal["t-test", "anova", "friedman"]] = []
    same_points: bool = True
    # Adds a last column: each person's mean over the others.
    average: bool = False
    by_person: bool = False
    # The rows to draw on the Parkes grid, and those of which to draw each person's absolute errors.
    parkes: list[str] = []
    error_boxes: list[str] = []
    # Draws every seed's score for every person.
    seed_boxes: bool = False
    # Draws all rows' forecasts together: from one moment, or over a day.
    trace: Literal["moment", "day"] | None = None
    extremes: bool = False
    # Adds each row's weights and training time.
    costs: bool = False
    # Row -> the paper's figure in each column, in `paper.unit`.
    published: dict[str, list[float | None]] = {}
    # Column -> row -> the paper's EXTREMES.
    published_extremes: dict[str, dict[str, list[float]]] = {}

    @field_validator("rows", "columns", mode="before")
    @classmethod
    def _listed(cls, choices: Any) -> Any:
        return [choices] if isinstance(choices, Mapping) else choices


class Paper(Section):
    citation: str
    data: str
    unit: str = "mg/dL"
    # The ids that the paper kept. They are used if the data has them all and `subjects` is not set.
    people: list[str] = []

    _spell_unit = field_validator("unit")(unit_name)


class Quick(Section):
    """What `quick=true` changes. `settings` win over the matrix's own."""

    seeds: PositiveInt | Annotated[list[Seed], Field(min_length=1)] | None = None
    settings: Settings = {}
    matrix: dict[str, dict[str, Settings]] = {}
    only: dict[str, list[str]] = {}


class Study(Section):
    title: str = "Study"
    note: str = ""
    paper: Paper | None = None
    # Without data, people are simulated in this layout.
    layout: Literal["table", "ohio", "d1namo", "camp"] = "table"
    seeds: PositiveInt | Annotated[list[Seed], Field(min_length=1)] = 1
    split_by_seed: bool = False
    people: Literal["together", "each"] = "together"
    settings: Settings = {}
    # Factor -> level -> settings. A list of values makes the factor a setting of that name.
    matrix: dict[str, dict[str, Settings]]
    tables: list[StudyTable] = []
    # What the report says of the data.
    describe: list[Literal["cohort", "examples", "curves", "signals"]] = []
    # Factor -> the levels to keep, for running a part of the study.
    only: dict[str, list[str]] = {}
    quick: Quick = Quick()
    # From the command line: whether to be quick, and settings that win over all others.
    is_quick: bool = False
    overrides: Settings = {}
    # From the command line's `tables`: the names, or groups of names, to keep. Empty, it keeps all.
    only_tables: list[str] = []

    @field_validator("matrix", mode="before")
    @classmethod
    def _levels(cls, matrix: Any) -> Any:
        if not isinstance(matrix, Mapping) or not matrix:
            raise ValueError("give at least one factor, as in `model: [linear, lstm]`")
        return {factor: levels_of(factor, levels) for factor, levels in matrix.items()}

    @field_validator("tables")
    @classmethod
    def _named(cls, tables: list[StudyTable]) -> list[StudyTable]:
        taken = [table.name for table in tables if table.name]
        if twice := [name for name in taken if taken.count(name) > 1]:
            raise ValueError(f"two tables are named '{twice[0]}'; give each its own `name`")
        named = []
        for table in tables:
            name = table.name or _unused_name(table.title, taken)
            taken.append(name)
            named.append(table.model_copy(update={"name": name}))
        return named

    def keeps(self, name: str) -> bool:
        """Whether the command line leaves the table `name` in."""
        return not self.only_tables or bool(_groups(name) & set(self.only_tables))

    @property
    def seed_list(self) -> list[int]:
        seeds = self.quick.seeds if self.is_quick and self.quick.seeds else self.seeds
        return list(range(seeds)) if isinstance(seeds, int) else list(dict.fromkeys(seeds))


def _unused_name(title: str, taken: Sequence[str]) -> str:
    stem = "-".join(re.findall(r"\w+", title.lower())) or "table"
    numbered = (f"{stem}-{number}" for number in range(2, len(taken) + 2))
    return next(name for name in (stem, *numbered) if name not in taken)


def _groups(name: str) -> set[str]:
    """What selects the table "table-11.carbs": that, and "table-11"."""
    parts = name.split(".")
    return {".".join(parts[: end + 1]) for end in range(len(parts))}


def levels_of(factor: str, levels: Any) -> dict[str, Settings]:
    if isinstance(levels, list) and levels:
        return {_level_name(factor, value): {factor: value} for value in levels}
    if isinstance(levels, Mapping) and levels:
        return {str(name): settings or {} for name, settings in levels.items()}
    raise ValueError(f"'{factor}' needs a list of values, or named levels with their settings")


def _level_name(factor: str, value: Any) -> str:
    if factor == "score.metric":
        return "R²" if value == "r2" else str(value).upper()
    if factor == "score.horizon_min":
        return f"{value} min"
    if factor in ("data", "training.init_from"):
        raise ValueError(f"name the levels of '{factor}': a path cannot be shown in a report")
    return value if isinstance(value, str) else f"{factor.rpartition('.')[2]}={value}"


def load_study(file: str | Path, *overrides: str | Mapping[str, Any]) -> Study:
    """`quick`, `seeds`, `people` and the like change the study; any other override is a setting of every cell."""
    content = read_yaml(file)
    if "matrix" not in content:
        raise InputError(
            f"{file} is not a study: it has no `matrix`. Give one such as experiments/mohebbi.yaml; a file of plain "
            "settings is for `train` or `tune`."
        )
    if misplaced := [name for name in content if name in Config.model_fields]:
        raise InputError(f"In {file}, '{misplaced[0]}' is a setting of the cells. Move it under `settings`.")
    given = _given(overrides)
    quick = given.pop("quick", False)
    if not isinstance(quick, bool):
        raise InputError("Write quick=true or quick=false.")
    if quick and "quick" not in content:
        raise InputError(f"{file} has no `quick` setting. Leave out quick=true, or shorten it with training.epochs.")
    if "seed" in given:
        given.setdefault("seeds", [given.pop("seed")])
    own: Settings = {
        name: given.pop(name)
        for name in ("seeds", "people", "layout", "only", "split_by_seed", "title")
        if name in given
    }
    if "describe" in given:
        own["describe"] = _as_list(given.pop("describe"))
    if "tables" in given:
        own["only_tables"] = [str(name) for name in _as_list(given.pop("tables"))]
    study = validate(Study, content | own | {"is_quick": quick, "overrides": given})
    if "seeds" in own:
        study = study.model_copy(update={"quick": study.quick.model_copy(update={"seeds": None})})
    _check_names(study)
    return study


def _given(overrides: Sequence[str | Mapping[str, Any]]) -> Settings:
    layers = [parse_overrides([each]) if isinstance(each, str) else merge(each) for each in overrides]
    # `only` is kept out of the merge, which would put the factor `network.heads` inside the factor `network`.
    only: dict[str, list[Any]] = {}
    for layer in layers:
        if isinstance(layer.get("only"), Mapping):
            only |= {factor: _as_list(kept) for factor, kept in flatten(layer.pop("only")).items()}
    given = merge(*layers)
    if only:
        given["only"] = only
    return given


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _check_names(study: Study) -> None:
    for factor, levels in [*study.quick.matrix.items(), *study.quick.only.items(), *study.only.items()]:
        if factor not in study.matrix:
            raise unknown("factor", factor, study.matrix)
        for level in set(levels) - set(study.matrix[factor]):
            raise unknown(f"level of '{factor}':", level, study.matrix[factor])
    names = [table.name for table in study.tables] or [DEFAULT_TABLE]
    known = {group for name in names for group in _groups(name)}
    for name in set(study.only_tables) - known:
        raise unknown("table", name, known)
