"""Throughput of two local workers against one single-threaded worker, on the same study. Needs two idle cores."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from bgforecast.workflows.workers.local import ONE_THREAD

_CELLS = 16
_STUDY = {
    "seeds": _CELLS,
    "settings": {"simulation": {"subjects": 6, "days": 28}, "training": {"steps": 800, "patience": 100}},
    "matrix": {"model": ["lstm"]},
}


def measure(data: str | None = None) -> dict:
    """Wall time of the whole `study` command, with imports, MLflow and the report, and of its cells alone."""
    one, two = (_run(workers, data) for workers in (1, 2))
    return {
        "cells": _CELLS,
        "one_worker_s": one["command_s"],
        "two_workers_s": two["command_s"],
        "speedup": one["command_s"] / two["command_s"],
        "speedup_of_cells": one["cells_s"] / two["cells_s"],
        "same_results": one["tables"] == two["tables"],
    }


def _run(workers: int, data: str | None) -> dict:
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "study.yaml").write_text(json.dumps(_STUDY))
        command = [sys.executable, "-m", "bgforecast", "study", "study.yaml", "--out", "out", f"workers={workers}"]
        command += ["tracking.uri=sqlite:///mlflow.db", *(["--data", str(Path(data).resolve())] if data else [])]
        started = time.perf_counter()
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, cwd=folder, env=os.environ | ONE_THREAD, text=True, **pipes) as process:
            lines = [(time.perf_counter(), line) for line in process.stderr]
        ended = time.perf_counter()
        if process.returncode:
            raise RuntimeError("".join(line for _, line in lines[-20:]))
        progress = [moment for moment, line in lines if line.startswith(("[", f"{_CELLS} cells"))]
        tables = json.loads((folder / "out" / "metrics.json").read_text())["tables"]
    return {"command_s": ended - started, "cells_s": progress[-1] - progress[0], "tables": tables}


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:2]), indent=1))
