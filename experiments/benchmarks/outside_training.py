"""What a default run spends outside training: imports, reading, preparing, testing, the report, MLflow and the exit.

None of that depends on how long training lasts, so each version trains for one epoch.
"""

from experiments.benchmarks.common import report
from experiments.benchmarks.versions import RELEASE, THIS, data_flags, versions

# The release's default model is smaller, and its run tests less. This commit's run does the same work as today's.
_SAME_WORK = "0e4a423"


def measure(data: str | None = None) -> dict:
    with versions(RELEASE, _SAME_WORK) as found:
        runs = {name: version.train([*data_flags(data), "training.epochs=1"]) for name, version in found.items()}
    outside_s = {name: run["outside_s"] for name, run in runs.items()}
    ratios = {name: outside_s[THIS] / seconds for name, seconds in outside_s.items() if name != THIS}
    return {"outside_s": outside_s, "ratio_to": ratios}


if __name__ == "__main__":
    report(measure)
