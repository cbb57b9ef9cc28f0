"""Bring the measured figures of a Markdown page into line with the summaries. docs/architecture.md has the markers."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

from bgforecast.errors import InputError
from experiments.manual import summaries
from experiments.manual.figures import FIGURE, like, source
from experiments.manual.studies import StudyTable

PAGES = [summaries.ROOT / "README.md", *sorted((summaries.ROOT / "docs").rglob("*.md"))]

_CODE = r"(?s:(?:(?!-->).)+)"
_MARKER = re.compile(
    "|".join(
        (
            r"(?P<fence>^```(?s:.*?)^```$)",
            rf"(?P<example>{FIGURE})<!--=(?P<figure>{_CODE})-->",
            rf"^(?P<head><!-- (?P<block>table|source):(?P<content>{_CODE})-->)(?:\n(?:\||<sub>).*)*",
            rf"<!-- (?P<statement>let|holds):(?P<code>{_CODE})-->",
            r"(?P<stray><!--\s*(?:=|(?:table|source|let|holds)\s*:))",
        )
    ),
    re.MULTILINE,
)


class _Tables:
    """The modules of experiments/manual/tables/, as attributes."""

    def __getattr__(self, name: str) -> Any:
        return import_module(f"experiments.manual.tables.{name}")


def render(text: str, name: str = "the page") -> tuple[str, list[str]]:
    """The page with the summaries' figures, and a message for each marker that fails or claim that no longer holds."""
    names: dict[str, Any] = {path.stem: summaries.load(path.stem) for path in summaries.RESULTS.glob("*.json")}
    names |= {"tables": _Tables(), "study": StudyTable}
    problems = []

    def replace(marker: re.Match[str]) -> str:
        try:
            return _rendered(marker, names)
        except Exception as error:  # a marker holds any expression, and the page's other markers are still wanted
            line = text.count("\n", 0, marker.start()) + 1
            hint = ". Is its summary in experiments/results/?" if isinstance(error, NameError) else ""
            problems.append(f"{name}:{line}: {error}{hint}")
            return marker[0]

    return _MARKER.sub(replace, text), problems


def render_file(page: Path) -> tuple[str, list[str]]:
    name = page.relative_to(summaries.ROOT) if page.is_relative_to(summaries.ROOT) else page
    return render(page.read_text(encoding="utf-8"), str(name))


def _rendered(marker: re.Match[str], names: dict[str, Any]) -> str:
    if marker["figure"]:
        return like(marker["example"], _value(marker["figure"], names)) + f"<!--={marker['figure']}-->"
    if marker["block"] == "table":
        return f"{marker['head']}\n{_value(marker['content'], names)}"
    if marker["block"] == "source":
        return f"{marker['head']}\n{source(*marker['content'].split())}"
    if marker["statement"] == "let":
        name, _, expression = marker["code"].partition("=")
        names[name.strip()] = _value(expression, names)
    if marker["statement"] == "holds" and not _value(marker["code"], names):
        raise InputError(f"this no longer holds, so rewrite the sentence beside it: {marker['code'].strip()}")
    if marker["stray"]:
        raise InputError("a figure's marker must follow a number directly, and that of a table must start its line")
    return marker[0]


def _value(expression: str, names: dict[str, Any]) -> Any:
    # The pages are part of the repository, like the examples in them that the tests run.
    return eval(f"({expression})", names)
