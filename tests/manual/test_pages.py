"""The manual's measured figures are those of experiments/results/."""

import difflib
import json
import re
import subprocess

import pytest

from experiments.manual import summaries
from experiments.manual.figures import like
from experiments.manual.pages import PAGES, render, render_file

HARDWARE = {"processor": "a processor", "cores": 2}
ABOUT = {"command": "make it", "commit": "abc1234", "modified": False, "hardware": HARDWARE, "data": {"format": "one"}}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_page_shows_the_recorded_figures(page):
    rendered, problems = render_file(page)
    assert not problems, "\n".join(problems)
    lines = page.read_text(encoding="utf-8").splitlines()
    changes = "\n".join(difflib.unified_diff(lines, rendered.splitlines(), "page", "results", n=0, lineterm=""))
    assert not changes, f"{page.name} differs from experiments/results/. Run `make docs`.\n{changes}"


@pytest.mark.parametrize("path", sorted(summaries.RESULTS.glob("*.json")), ids=lambda path: path.stem)
def test_a_summary_says_where_it_came_from_and_names_no_path(path):
    about = summaries.load(path.stem).about
    assert {"command", "commit", "modified", "date", "hardware", "versions", "data"} <= set(about)
    assert not re.findall(r"""["'= ](?:/|~/|[A-Z]:\\\\)\w[^"]*""", path.read_text(encoding="utf-8"))


@pytest.fixture
def recorded(tmp_path, monkeypatch):
    monkeypatch.setattr(summaries, "RESULTS", tmp_path)
    gain = {"mean": -0.214, "low": -0.27, "high": 0.049}
    summaries.record("run", {"about": ABOUT, "rmse": {"30": 1.347}, "gain": gain})
    return tmp_path


@pytest.mark.parametrize(
    ("example", "value", "text"),
    [
        ("2.25", 1.347, "1.35"),
        ("0", 59123.4, "59,123"),
        ("0%", 0.524, "52%"),
        ("−1.0%", 0.016, "+1.6%"),
        ("0.0", -0.001, "0.0"),
        ("0.00 ± 0", {"mean": 1.071, "error": 0.044}, "1.07 ± 0.04"),
        ("+0.0 [0, 0]", {"mean": -0.21, "low": -0.58, "high": 0.31}, "−0.2 [−0.6, +0.3]"),
        ("p < 0.001", {"mean": 5, "p": 0.0123}, "p = 0.012"),
        ("p = 0.50", 1e-9, "p < 0.01"),
    ],
)
def test_a_figure_keeps_the_form_of_the_one_that_it_replaces(example, value, text):
    assert like(example, value) == text
    assert like(text, value) == text


def test_stale_figures_tables_and_sources_are_replaced_and_the_rest_is_kept(recorded):
    page = (
        "At 30, 2.25<!--= run.rmse[30] --> U.\n<!-- let: gain = run.gain -->\n"
        "By +9.99 [1, 2]<!--= gain -->.\n\n"
        "<!-- table: f'| {run.rmse[30]} |' -->\n| old |\n| older |\n\n"
        "<!-- source: run -->\nNext.\n```\n7<!--= nothing -->\n```\n"
    )
    rendered, problems = render(page)
    assert not problems
    assert rendered == (
        "At 30, 1.35<!--= run.rmse[30] --> U.\n<!-- let: gain = run.gain -->\n"
        "By −0.21 [−0.27, +0.05]<!--= gain -->.\n\n"
        "<!-- table: f'| {run.rmse[30]} |' -->\n| 1.347 |\n\n"
        "<!-- source: run -->\n<sub>Measured by `make it` at commit abc1234, on 2 cores of a processor.</sub>\n"
        "Next.\n```\n7<!--= nothing -->\n```\n"
    )
    assert render(rendered) == (rendered, [])


@pytest.mark.parametrize(
    ("marker", "message"),
    [
        ("It gains.<!-- holds: run.gain.high < 0 -->", "no longer holds"),
        ("1<!--= other.rmse -->", "Is its summary"),
        ("1<!--= run.mae -->", "'mae' is not among about, rmse, gain"),
        ("1 ± 1<!--= run.rmse[30] -->", "has no 'error'"),
        ("1 U<!--= run.rmse[30] -->", "must follow a number"),
    ],
)
def test_a_marker_that_fails_is_named_with_its_line(recorded, marker, message):
    rendered, (problem,) = render(f"Title\n{marker}\n", "page.md")
    assert rendered == f"Title\n{marker}\n"
    assert problem.startswith("page.md:2: ")
    assert message in problem


def test_a_summary_of_other_data_does_not_replace_the_manuals(recorded):
    with pytest.raises(ValueError, match="other data"):
        summaries.record("run", {"about": ABOUT | {"data": {"format": "two"}}, "rmse": 0})
    assert summaries.load("run").rmse[30] == 1.347
    summaries.record("run", {"about": ABOUT, "rmse": float("nan")})
    assert json.loads((recorded / "run.json").read_text())["rmse"] is None


def test_a_summary_is_older_than_the_package_once_a_file_of_that_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(summaries, "ROOT", tmp_path)
    monkeypatch.setattr(summaries, "RESULTS", tmp_path / "results")

    def git(*arguments):
        subprocess.run(
            ["git", "-c", "user.name=t", "-c", "user.email=t@example.org", *arguments], cwd=tmp_path, check=True
        )

    def commit(file):
        (tmp_path / file).touch()
        git("add", file)
        git("commit", "--quiet", "--no-gpg-sign", "--message", file)
        return summaries.code_state()["commit"]

    git("init", "--quiet")
    (tmp_path / "bgforecast").mkdir()
    first = commit("bgforecast/one.py")
    second = commit("bgforecast/two.py")
    commit("README.md")
    for name, commits in {"old": first, "current": second, "resumed": f"{second}, {first}", "lost": "abc1234"}.items():
        summaries.record(name, {"about": ABOUT | {"commit": commits}})
    assert summaries.older_than_the_package() == ["old", "resumed"]
