"""From a study's folder to the figures of a page."""

import numpy as np
import pytest

import bgforecast
from experiments.manual import summaries
from experiments.manual.record_study import summarise
from experiments.manual.studies import StudyTable

STUDY = """
settings: {simulation: {subjects: 3, days: 4}, unit: mmol/L, tracking.enabled: false, inputs.context: []}
matrix: {model: [linear]}
tables:
  - {title: errors, rows: {model: all}, columns: {score.horizon_min: [30, 60]}, against: [persistence]}
"""


def test_a_recorded_study_gives_its_scores_and_differences_in_the_reports_unit(tmp_path, monkeypatch):
    monkeypatch.setattr(summaries, "RESULTS", tmp_path)
    (tmp_path / "small.yaml").write_text(STUDY)
    (table,) = bgforecast.study(tmp_path / "small.yaml", {"out": str(tmp_path / "out")})["tables"]
    summary = summarise(tmp_path / "out", "small", ["seeds=1", f"tracking.uri=sqlite:///{tmp_path}/runs.db"])
    path = summaries.record("small", summary)
    assert summary["about"]["command"] == "bgforecast study small seeds=1"
    assert str(tmp_path) not in path.read_text()

    column = table["columns"][1]
    linear, persistence = (
        np.ravel(list(column["entries"][row]["people"].values())) / 18.016 for row in ("linear", "persistence")
    )
    recorded = StudyTable("small", *summary["tables"])
    gain = recorded.difference("linear", "persistence", column["label"])
    loss = recorded.difference("persistence", "linear", column["label"])
    assert gain.mean == pytest.approx(np.mean(linear - persistence), rel=1e-4)
    assert (loss.mean, loss.low, loss.high) == (-gain.mean, -gain.high, -gain.low)
    shown = recorded.table("0.00", rows={"linear": "ridge"}, columns={column["label"]: "an hour"})
    assert shown == f"|  | an hour |\n|---|---|\n| ridge | {linear.mean():.2f} |"
