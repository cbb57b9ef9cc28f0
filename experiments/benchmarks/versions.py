"""Timing the commands of this checkout beside those of other versions, so that their ratio holds on any day.

BGFORECAST_BENCHMARK_AGAINST names the others: git revisions or folders of checkouts, separated by commas.
"""

import compileall
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

THIS = "this"
RELEASE = "62e3e73"
AGAINST_VARIABLE = "BGFORECAST_BENCHMARK_AGAINST"
_ROOT = Path(__file__).parents[2]
_SOURCES = ("bgforecast", "experiments")
# What is measured is the default, whatever the shell says of threads and stores.
_IGNORED_PREFIXES = ("OMP_", "GOMP_", "MKL_", "OPENBLAS_", "POLARS_", "MLFLOW_")


@dataclass(frozen=True)
class Version:
    """A copy of the sources, compiled as an installed package is. It runs on this Python and its libraries."""

    folder: Path

    def seconds(self, arguments: list[str], cwd: Path, environment: Mapping[str, str] = {}) -> float:
        """The wall time of a whole Python process."""
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(_IGNORED_PREFIXES)}
        variables = {**inherited, **environment, "PYTHONPATH": str(self.folder)}
        started = time.perf_counter()
        done = subprocess.run([sys.executable, *arguments], cwd=cwd, env=variables, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{arguments} failed:\n{done.stderr[-2000:]}")
        return time.perf_counter() - started

    def train(self, settings: list[str], environment: Mapping[str, str] = {}) -> dict[str, float]:
        """The times of `bgforecast train` in an empty folder, and so with a new MLflow store."""
        with TemporaryDirectory() as scratch:
            wall_s = self.seconds(["-m", "bgforecast", "train", *settings], Path(scratch), environment)
            metrics = json.loads(Path(scratch, "out/metrics.json").read_bytes())
        return {
            "wall_s": wall_s,
            "training_s": metrics["training_s"],
            "outside_s": wall_s - metrics["training_s"],
            "rmse_60": metrics["horizons"]["60"]["rmse"],
        }


@contextmanager
def versions(*usual: str) -> Iterator[dict[str, Version]]:
    """This checkout and the others by name. `usual` are the others unless the user names some."""
    named = os.environ.get(AGAINST_VARIABLE, ",".join(usual)).split(",")
    with TemporaryDirectory() as scratch:
        found = {THIS: _copy(str(_ROOT), Path(scratch, THIS))}
        for number, source in enumerate(filter(None, named)):
            found[Path(source).name] = _copy(source, Path(scratch, str(number)))
        # Whoever came first would pay for reading the libraries from the disk.
        found[THIS].seconds(["-c", "import bgforecast.workflows.train, mlflow"], Path(scratch))
        yield found


def _copy(source: str, folder: Path) -> Version:
    if Path(source, "bgforecast").is_dir():
        for name in _SOURCES:
            shutil.copytree(Path(source, name), folder / name)
    else:
        archive = folder.with_suffix(".zip")
        command = ["git", "archive", f"--output={archive}", source, *_SOURCES]
        if subprocess.run(command, cwd=_ROOT).returncode:
            sys.exit(f"{source} is neither a checkout nor a revision of this one. Name others in {AGAINST_VARIABLE}.")
        shutil.unpack_archive(archive, folder)
    compileall.compile_dir(folder / "bgforecast", quiet=2)
    return Version(folder)


def data_flags(data: str | None) -> list[str]:
    return ["--data", str(Path(data).resolve())] if data else []
