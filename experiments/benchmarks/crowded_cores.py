"""A run with default threads against one on one thread, while another program holds one of two cores. Linux only.

Then, with both cores free, the same run against one whose threads wait as their libraries would have them. Each is the
default run, cut to three epochs on six people. A larger machine lends two of its CPUs.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from bgforecast.workflows.workers.local import ONE_THREAD
from experiments.benchmarks.common import cohort_of, report
from experiments.benchmarks.versions import RELEASE, THIS, data_flags, versions

_PEOPLE = 6
_LIBRARIES_OWN_WAITING = {"GOMP_SPINCOUNT": "300000", "OPENBLAS_THREAD_TIMEOUT": "28"}
# It stops by itself if the benchmark is killed.
_BUSY_PROGRAM = """
import os, sys
while os.getppid() == int(sys.argv[1]):
    sum(range(1_000_000))
"""


def measure(data: str | None = None) -> dict:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    subjects = json.dumps(cohort_of(data).ids[:_PEOPLE])
    settings = [*data_flags(data), f"subjects={subjects}", "training.epochs=3"]
    with versions(RELEASE) as found:
        with _one_core_held():
            crowded = {
                name: _compared(version.train(settings), version.train(settings, ONE_THREAD))
                for name, version in found.items()
            }
        free = _compared(found[THIS].train(settings), found[THIS].train(settings, _LIBRARIES_OWN_WAITING))
    same_scores = crowded[THIS]["default"]["rmse_60"] == free["rival"]["rmse_60"]
    return {"crowded": crowded, "free": free, "same_scores": same_scores}


def _compared(default: dict[str, float], rival: dict[str, float]) -> dict:
    return {
        "default": default,
        "rival": rival,
        "ratio": default["wall_s"] / rival["wall_s"],
        "training_ratio": default["training_s"] / rival["training_s"],
    }


@contextmanager
def _one_core_held() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", _BUSY_PROGRAM, str(os.getpid())]) as program:
        try:
            yield
        finally:
            program.kill()


if __name__ == "__main__":
    report(measure)
