"""Cohorts of any size, for the benchmarks that take `--people`."""

import argparse
import json
from collections.abc import Callable
from dataclasses import replace
from itertools import islice, product

import polars as pl

from bgforecast.cohort import Cohort


def resized(cohort: Cohort, people: int) -> Cohort:
    """The cohort's first people, or as many copies of them under other ids as it takes to make so many."""
    if people <= len(cohort.ids):
        return cohort.select(cohort.ids[:people])
    copies = list(islice(product(range(people), cohort.ids), people))
    tables = {}
    for name in ("readings", "events", "subjects"):
        table = getattr(cohort, name)
        own_rows = {subject: table.filter(subject=subject) for subject in cohort.ids}
        tables[name] = pl.concat(
            own_rows[subject].with_columns(subject=pl.lit(f"{subject}-{copy}")) for copy, subject in copies
        )
    return replace(cohort, **tables)


def print_measured(measure: Callable[..., dict]) -> None:
    """Run `measure(data, people)` as the command line asks, and print its results."""
    parser = argparse.ArgumentParser()
    parser.add_argument("data", nargs="?", help="left out: the simulated cohort")
    parser.add_argument("--people", type=int, default=argparse.SUPPRESS, help="copies make up for any that data lacks")
    given = vars(parser.parse_args())
    if given.get("people", 1) < 1:
        parser.error("--people must be at least 1")
    print(json.dumps(measure(**given), indent=1))
