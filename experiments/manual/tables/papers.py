"""The tables of docs/studies.md that rearrange or join those of recorded studies."""

from experiments.manual.figures import table
from experiments.manual.studies import StudyTable

_PERSONAL_MODELS = ("fine-tuned LSTM", "personal LSTM", "ARIMA")
_OWN_DAYS = ("1 day", "3 days", "7 days")
_SCENARIOS = {"carbs": "carbs (g)", "bolus": "bolus (U)", "bolus-given-carbs": "bolus given carbs (U)"}
_DATES = {"martinez": "as published", "martinez_shifted": "shifted"}
_SPLITS = {"random windows": "random windows (**leaky**)", "split in time": "split in time"}


def mohebbi_days() -> str:
    """Each personal model, by the days of a person's own data."""
    scores = StudyTable("mohebbi", "days")
    rows = [[model, *(scores.cell(f"{model}, {days}") for days in _OWN_DAYS)] for model in _PERSONAL_MODELS]
    return table(["own data", *_OWN_DAYS], rows)


def beauchamp() -> str:
    """The RMSE of table 11, for each scenario and class of examples."""
    columns = {
        f"{title}, {examples}": (StudyTable("beauchamp", f"table-11.{scenario}"), f"{examples}, RMSE")
        for scenario, title in _SCENARIOS.items()
        for examples in ("inertial", "unrestricted")
    }
    return _joined("", columns)


def martinez() -> str:
    """Each split, with the logs' dates as published and shifted."""
    columns = {
        f"{title}, {dates}": (StudyTable(study, "configurations"), split)
        for split, title in _SPLITS.items()
        for study, dates in _DATES.items()
    }
    return _joined("inputs", columns)


def _joined(corner: str, columns: dict[str, tuple[StudyTable, str]]) -> str:
    """`columns` maps each heading to a table and one of its columns. The rows are those of the first."""
    first, _ = next(iter(columns.values()))
    rows = [[row, *(scores.cell(row, column) for scores, column in columns.values())] for row in first.rows]
    return table([corner, *columns], rows)
