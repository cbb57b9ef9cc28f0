"""`make benchmark` resumes only its own work, and leaves the manual's files alone unless it is asked."""

import json
import sys

import pytest

from experiments.benchmarks import __main__ as command
from experiments.benchmarks.parts import FOLDER_VARIABLE, folder_name, part
from experiments.manual import summaries


def test_a_finished_part_is_not_run_again(tmp_path, monkeypatch):
    monkeypatch.setenv(FOLDER_VARIABLE, str(tmp_path / "parts"))
    assert part("first", pow, 2, 3) == 8
    assert part("first", pow, 2, 4) == 8
    assert part("second", pow, 2, 4) == 16


def test_parts_are_shared_only_by_the_same_commit_and_data(tmp_path):
    clean = {"commit": "abc", "modified": False}
    (tmp_path / "one.csv").touch()
    name = folder_name("models", str(tmp_path), clean)
    assert folder_name("models", str(tmp_path), clean) == name
    assert folder_name("models", str(tmp_path), clean | {"commit": "def"}) != name
    assert folder_name("models", str(tmp_path), clean | {"modified": True}) != name
    (tmp_path / "two.csv").touch()
    assert folder_name("models", str(tmp_path), clean) != name


def test_only_record_writes_the_manuals_file(tmp_path, monkeypatch):
    summary = {"about": {"data": {"format": "simulated"}}, "rmse": 1.5}
    monkeypatch.setattr(summaries, "RESULTS", tmp_path / "results")
    monkeypatch.setattr(command, "run", lambda *_: summary)
    arguments = ["benchmark", "models", "--out", str(tmp_path / "out")]
    monkeypatch.setattr(sys, "argv", arguments)
    command.main()
    assert json.loads((tmp_path / "out/benchmark-models.json").read_text()) == summary
    assert not (tmp_path / "results").exists()
    monkeypatch.setattr(sys, "argv", [*arguments, "--record"])
    command.main()
    assert summaries.load("models") == summary


@pytest.mark.parametrize(
    ("cpuinfo", "name"),
    [
        ("processor\t: 0\ncpu family\t: 23\nmodel\t\t: 1\nmodel name\t: AMD EPYC\n\n", "AMD EPYC (family 23, model 1)"),
        ("processor\t: 0\nmodel name\t: ARMv7 Processor rev 4\n", "ARMv7 Processor rev 4"),
        ("processor\t: 0\nCPU part\t: 0xd0c\n", None),
    ],
)
def test_a_processor_is_named_with_its_generation_where_the_system_gives_it(cpuinfo, name):
    assert summaries.processor_in(cpuinfo) == name
