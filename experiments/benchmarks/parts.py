"""The finished parts of a long benchmark, kept until it ends, so that the same command resumes it."""

import hashlib
import json
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bgforecast.files import write_atomically

FOLDER_VARIABLE = "BGFORECAST_BENCHMARK_PARTS"


def folder_name(benchmark: str, data: str | None, code: dict[str, Any]) -> str:
    """The same only for the same commit and the same files of data. Changed code never resumes."""
    if code["modified"] is not False:
        return f"{benchmark}-{uuid.uuid4().hex[:10]}"
    paths = [Path(data).resolve(), *sorted(Path(data).resolve().rglob("*"))] if data else []
    files = [(str(path), path.stat().st_mtime_ns) for path in paths if path.is_file()]
    return f"{benchmark}-{code['commit']}-{hashlib.sha256(repr(files).encode()).hexdigest()[:10]}"


@contextmanager
def workspace() -> Iterator[Path]:
    """A folder for the files that a part makes, which lasts as long as the parts do."""
    with TemporaryDirectory() as scratch:
        folder = Path(os.environ.get(FOLDER_VARIABLE) or scratch)
        folder.mkdir(parents=True, exist_ok=True)
        yield folder


def part(name: str, work: Callable[..., Any], *arguments: Any) -> Any:
    """The JSON value of `work(*arguments)`, or the one that an interrupted `make benchmark` kept under `name`."""
    folder = os.environ.get(FOLDER_VARIABLE)
    path = Path(folder, f"{name}.json") if folder else None
    if path and path.exists():
        return json.loads(path.read_text(encoding="utf-8"))
    started = time.perf_counter()
    text = json.dumps(work(*arguments))
    print(f"{name}: {time.perf_counter() - started:.0f} s", file=sys.stderr)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, text)
    return json.loads(text)
