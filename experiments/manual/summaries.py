"""The summaries in experiments/results/: what was measured, and under "about" by which command, code and machine."""

import json
import math
import os
import platform
import subprocess
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

import bgforecast
from bgforecast.errors import InputError
from bgforecast.files import write_atomically

ROOT = Path(__file__).resolve().parents[2]
RESULTS = ROOT / "experiments" / "results"

_LIBRARIES = ("torch", "pytorch-lightning", "numpy", "polars", "lightgbm", "optuna", "mlflow")
# A change to these cannot change a measurement.
_NOT_CODE = ("experiments/results", "experiments/manual/tables", "docs", "README.md", "tests")
_SIGNIFICANT_DIGITS = 6


class Fields(dict):
    """A JSON object whose keys can be written as attributes. `[30]` finds the key "30"."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"'{name}' is not among {', '.join(self)}")
        return self[name]

    def __missing__(self, key: Any) -> Any:
        if str(key) not in self:
            raise KeyError(f"'{key}' is not among {', '.join(self)}")
        return self[str(key)]


def load(name: str) -> Fields:
    """The summary experiments/results/NAME.json."""
    path = RESULTS / f"{name}.json"
    if not path.is_file():
        raise InputError(f"experiments/results/{name}.json has not been recorded")
    return json.loads(path.read_text(encoding="utf-8"), object_hook=Fields)


def code_state() -> dict[str, Any]:
    """The commit, and whether the code differs from it. Outside a git checkout neither is known."""
    if (ROOT / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            changes = _git("status", "--porcelain", "--", ".", *(f":!{path}" for path in _NOT_CODE))
            return {"commit": _git("rev-parse", "--short=10", "HEAD"), "modified": bool(changes)}
    return {"commit": "unknown", "modified": None}


def older_than_the_package() -> list[str]:
    """The summaries that were measured with another bgforecast/ than this checkout's, as far as git can tell."""
    names = sorted(path.stem for path in RESULTS.glob("*.json"))
    return [name for name in names if any(map(_package_differs_from, load(name).about.commit.split(", ")))]


def _package_differs_from(commit: str) -> bool:
    """False if git does not know the commit, as in a shallow clone."""
    with suppress(OSError, subprocess.CalledProcessError):
        return bool(_git("diff", "--name-only", commit, "--", "bgforecast"))
    return False


def about(command: str, code: dict[str, Any], data: Any) -> dict[str, Any]:
    """Where a summary came from. Nothing in it names the machine, its user or a path."""
    hardware = {
        "processor": _processor(),
        "cores": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "system": f"{platform.system()} {platform.machine()}",
    }
    versions = {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
    today = datetime.now(UTC).date().isoformat()
    return {"command": command, **code, "date": today, "hardware": hardware, "versions": versions, "data": data}


def describe(cohort: Any) -> dict[str, Any]:
    """A cohort as a study's metrics.json names it."""
    return {"format": cohort.format, "people": cohort.subjects.height, "fingerprint": cohort.fingerprint()}


def describe_path(data: str) -> dict[str, Any]:
    return describe(bgforecast.read(data))


def as_text(summary: dict[str, Any]) -> str:
    return json.dumps(_rounded(summary), indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def record(name: str, summary: dict[str, Any]) -> Path:
    """Make `summary` the one that the manual shows. It may only replace one of the same data."""
    path = RESULTS / f"{name}.json"
    if path.exists() and load(name).about.data != summary["about"]["data"]:
        raise InputError(
            f"experiments/results/{name}.json is from other data, which the manual's text describes, so it was kept. "
            "Give that data, or delete the file to replace it."
        )
    RESULTS.mkdir(exist_ok=True)
    write_atomically(path, as_text(summary))
    return path


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.{_SIGNIFICANT_DIGITS}g}") if math.isfinite(value) else None
    return value


def _git(*arguments: str) -> str:
    command = ["git", "--no-optional-locks", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.strip()


def _processor() -> str:
    with suppress(OSError):
        if name := processor_in(Path("/proc/cpuinfo").read_text()):
            return name
    return platform.processor() or platform.machine()


def processor_in(cpuinfo: str) -> str | None:
    """The processor's name with its generation, since a virtual machine gives old and new ones the same name."""
    lines = (line.partition(":") for line in cpuinfo.splitlines())
    fields = {key.strip(): value.strip() for key, _, value in lines}
    if {"model name", "cpu family", "model"} <= fields.keys():
        return f"{fields['model name']} (family {fields['cpu family']}, model {fields['model']})"
    return fields.get("model name")
