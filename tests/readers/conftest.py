import json
import shutil
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from bgforecast.cli.inspect import inspect
from bgforecast.readers import read
from bgforecast.readers.summary import summarize


@pytest.fixture(scope="session")
def exports():
    """Invented device exports, with their values in expected.json."""
    return Path(__file__).parent / "exports"


@pytest.fixture(scope="session")
def run_inspect():
    app = typer.Typer()
    app.command()(inspect)
    return lambda *words: CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


@pytest.fixture
def write(tmp_path):
    """Write text, bytes, JSON or a copy of a file under the test's folder."""

    def write_file(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, Path):
            shutil.copyfile(content, path)
        elif isinstance(content, bytes):
            path.write_bytes(content)
        else:
            path.write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8")
        return path

    return write_file


@pytest.fixture(scope="session")
def person():
    """The summary of the only person at a path."""

    def summary(path, **options):
        (only,) = summarize(read(path, **options))["subjects"]
        return only

    return summary


@pytest.fixture(scope="session")
def events():
    """A cohort's events of one kind, as tuples of "HH:MM", the amount and any further columns."""

    def of_kind(cohort, kind, *columns):
        rows = cohort.events.filter(kind=kind).select("time", "amount", *columns).rows()
        return [(f"{time:%H:%M}", None if amount is None else round(amount, 4), *rest) for time, amount, *rest in rows]

    return of_kind
