"""`make record-study`: run a study, or resume it, and record its summary in experiments/results/."""

import argparse
import json
import logging
import shlex
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import polars as pl

import bgforecast
from experiments.manual import summaries

_KEPT = ("title", "quick", "seeds", "unit", "shown_unit", "leaky", "simulated", "settings")
# These change no score, and may hold a path or an address.
_UNRECORDED = ("workers=", "scheduler=", "tracking.", "data=", "out=")


def main() -> None:
    parser = argparse.ArgumentParser(prog="make record-study", description=__doc__)
    parser.add_argument("study", help="such as experiments/mohebbi.yaml")
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE", help="as for `bgforecast study`")
    parser.add_argument("--data", help="left out: simulated people")
    parser.add_argument("--out", type=Path, help="default: out/studies/STUDY")
    parser.add_argument("--name", help="of the summary; default: that of the study")
    parser.add_argument("--finished", action="store_true", help="run nothing: OUT is from this very command")
    given = parser.parse_intermixed_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("bgforecast").setLevel(logging.INFO)
    stem = Path(given.study).stem
    out = given.out or Path("out/studies", stem)
    try:
        if not given.finished:
            bgforecast.study(given.study, *given.settings, {"data": given.data, "out": str(out)})
        path = summaries.record(given.name or stem, summarise(out, stem, given.settings))
    except bgforecast.InputError as error:
        sys.exit(str(error))
    print(f"Recorded {path.relative_to(summaries.ROOT)}. `make docs` writes it into the manual.")


def summarise(out: Path, study: str, settings: list[str]) -> dict[str, Any]:
    """The metrics.json in `out` without each person's scores, with tables by name and columns by label."""
    if not (out / "metrics.json").is_file():
        raise bgforecast.InputError(f"{out} holds no finished study.")
    metrics = json.loads((out / "metrics.json").read_text(encoding="utf-8"))
    if failures := metrics["failures"]:
        raise bgforecast.InputError(f"Not recorded, since the cell '{failures[0]['cell']}' failed. Run it again.")
    about = summaries.about(_command(study, settings, metrics), _code_state(out, metrics["cells"]), metrics["data"])
    tables = {table.get("name") or table["title"]: _table(table) for table in metrics["tables"]}
    counts = {"cells": len(metrics["cells"]), "skipped_cells": len(metrics["skipped"])}
    return {"about": about, **{key: metrics[key] for key in _KEPT}, **counts, "tables": tables}


def _command(study: str, settings: list[str], metrics: dict[str, Any]) -> str:
    words = ["bgforecast", "study", study]
    if not metrics["simulated"]:
        words += ["--data", f"path/to/{metrics['data']['format']}"]
    return shlex.join([*words, *(setting for setting in settings if not setting.startswith(_UNRECORDED))])


def _code_state(out: Path, keys: list[str]) -> dict[str, Any]:
    """A study resumes, so its cells may be from several commits, none of which need be that of this checkout."""
    paths = [out / ".bgforecast" / "cells" / f"{key}.parquet" for key in keys]
    facts = [json.loads(pl.read_parquet_metadata(path)["bgforecast"]) for path in paths if path.exists()]
    commits = Counter(each.get("code", "").partition("+")[2] or "unknown" for each in facts)
    return {
        "commit": ", ".join(dict.fromkeys(commit.removesuffix("-dirty") for commit, _ in commits.most_common())),
        "modified": any(commit.endswith("-dirty") for commit in commits),
        "cells_by_commit": dict(commits),
    }


def _table(table: dict[str, Any]) -> dict[str, Any]:
    columns = {}
    for column in table["columns"]:
        entries = {row: _entry(entry) for row, entry in column["entries"].items()}
        columns[column["label"]] = column | {"entries": entries}
    return {"title": table["title"], "rows": table["rows"], "columns": columns}


def _entry(entry: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in entry.items() if key not in ("protocol", "absolute_errors")}
    return kept | {"people": len(entry["people"])}


if __name__ == "__main__":
    main()
