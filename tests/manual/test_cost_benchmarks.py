import json

import pytest

from experiments.benchmarks import peer
from experiments.benchmarks.people import resized
from experiments.manual import summaries
from experiments.manual.tables import cost


def scored(total_s, validation, test):
    parts = {"validation": validation, "test": test}
    return {"total_s": total_s} | {
        part: dict(zip(peer.HORIZONS, ratios, strict=True)) for part, ratios in parts.items()
    }


def test_the_route_is_chosen_on_validation_data_and_judged_on_the_test(tmp_path, monkeypatch):
    nhits = scored(300.0, [0.8] * 3, [0.8] * 3) | {"version": "3.3.0", "steps": 1000}
    routes = dict.fromkeys(peer.ROUTES, scored(6.0, [0.7] * 3, [0.7] * 3))
    routes["linear"] = scored(2.0, [0.7] * 3, [0.7, 0.7, 0.9])
    routes["small_linear"] = scored(1.0, [0.7, 0.9, 0.7], [0.7] * 3)
    (tmp_path / "peer.json").write_text(json.dumps({"nhits": nhits, **peer.compared(routes, nhits)}))
    monkeypatch.setattr(summaries, "RESULTS", tmp_path)
    assert "| `linear` (chosen) | 0.700, 0.700, 0.900 | no | 2.0 | 1/150 |" in cost.peer().splitlines()


def test_the_table_of_scale(tmp_path, monkeypatch):
    run = {"people": 2500, "readings": 30_100_000, "peak_gb": 12.34, "cpu_s": 1800}
    (tmp_path / "scale.json").write_text(json.dumps(run))
    monkeypatch.setattr(summaries, "RESULTS", tmp_path)
    assert cost.scale("scale").splitlines()[-1] == "| 2,500 | 30.1 | 12.3 | 30.0 |"


@pytest.mark.parametrize(("people", "ids"), [(1, ["a"]), (5, ["a-0", "a-1", "a-2", "b-0", "b-1"])])
def test_a_cohort_is_cut_or_copied_to_any_size(handmade, people, ids):
    cohort = resized(handmade({0: 100, 5: 110}, [(0, "bolus", 2.0, 0.0)], people="ab"), people)
    assert cohort.ids == ids
    assert cohort.readings["glucose"].to_list() == [100, 110] * people
    assert cohort.events["subject"].to_list() == ids
