"""`make benchmark`: run benchmarks one after another, each in a process of its own. Timings need an idle machine.

A benchmark is a module here with a function `measure`, which prints its results as one JSON object when it is run. It
gets DATA as its argument, unless `measure` takes none. One that reads several cohorts names them under "data".
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from bgforecast.errors import InputError
from bgforecast.files import write_atomically
from experiments.benchmarks.parts import FOLDER_VARIABLE, folder_name
from experiments.manual import summaries

_DEFAULT = ("default_run", "peer", "throughput", "scale", "latency")


def main() -> None:
    sources = {path.stem: path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parent.glob("*.py"))}
    known = [name for name, text in sources.items() if "\ndef measure(" in text or "    report(" in text]
    known.remove("__main__")
    parser = argparse.ArgumentParser(prog="make benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(known)}; default: {' '.join(_DEFAULT)}")
    parser.add_argument("--data", help="left out: the simulated cohort")
    parser.add_argument("--out", type=Path, default=Path("out/benchmark"))
    parser.add_argument("--record", action="store_true", help="also replace the manual's file in experiments/results/")
    given = parser.parse_intermixed_args()
    if wrong := set(given.names) - set(known):
        parser.error(f"unknown benchmark: {', '.join(sorted(wrong))}. There are {', '.join(known)}")
    if given.data and not Path(given.data).exists():
        parser.error(f"{given.data} does not exist")
    given.out.mkdir(parents=True, exist_ok=True)
    for name in given.names or _DEFAULT:
        print(f"Measuring {name}…", file=sys.stderr)
        data = None if "\ndef measure()" in sources[name] else given.data
        summary = run(name, data, given.out)
        write_atomically(given.out / f"benchmark-{name}.json", summaries.as_text(summary))
        print(summaries.as_text({name: summary}), end="", flush=True)
        if given.record:
            summaries.record(name, summary)


def run(name: str, data: str | None, out: Path) -> dict[str, Any]:
    """The benchmark's results, and under "about" where they came from."""
    code = summaries.code_state()
    parts = out.resolve() / "unfinished" / folder_name(name, data, code)
    command = [sys.executable, "-m", f"experiments.benchmarks.{name}", *([data] if data else [])]
    started = time.perf_counter()
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=os.environ | {FOLDER_VARIABLE: str(parts)})
    if done.returncode:
        raise InputError(f"The benchmark {name} failed.")
    print(f"{name} took {time.perf_counter() - started:.0f} s.", file=sys.stderr)
    results = json.loads(done.stdout)
    described = results.pop("data", None) or _described(data)
    where = f"DATA=path/to/{described.get('format', 'cohorts')} " if data else ""
    about = summaries.about(f"make benchmark {where}ARGS={name}", code, described)
    shutil.rmtree(parts, ignore_errors=True)
    return {"about": about | {"threads": os.environ.get("OMP_NUM_THREADS", "default")}, **results}


def _described(data: str | None) -> dict[str, Any]:
    if data is None:
        return {"format": "simulated"}
    # In another process, since the next benchmark would inherit this one's peak memory.
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(summaries.describe_path, data).result()


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
