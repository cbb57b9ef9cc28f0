"""A study as one page, and as text, from its metrics.json."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from bgforecast.notice import NOTICE
from bgforecast.reports import terminal
from bgforecast.reports.numbers import count
from bgforecast.reports.page import Banner, Block, Bullets, Lead, Section, Table, banners, closing_sections, write_page
from bgforecast.reports.study_description import description_sections
from bgforecast.reports.study_figures import PANELS_ACROSS, absolute_error_boxes, parkes_grids, people_boxes, seed_boxes
from bgforecast.reports.study_format import Data, heading, in_groups, score_text
from bgforecast.reports.study_points import Signals, TablePoints
from bgforecast.reports.study_tables import (
    cost_tables,
    details_table,
    difference_tables,
    extremes_tables,
    people_table,
    pooled_r2_tables,
    protocols,
    score_lines,
    seed_lines,
    statistics_lines,
)
from bgforecast.reports.study_traces import trace_chart

_SPREAD = "Over seeds: the standard deviation of the mean over people (and its least to its greatest value)."
_WIDEST = 6
_EMPTY = "Nothing to score: the fits are missing, or the rows have no points in common."
_QUICK = "Smaller than the full study that the notes describe. The settings at the end are the ones used."
_METHOD = (
    "A person's score is the mean over seeds; tables give the mean ± standard error over people. Differences are "
    "paired by person, with a 95% bootstrap interval over people, and * where it leaves out zero. With fewer than "
    "about ten people those intervals are too narrow, and nothing is corrected for the number of comparisons."
)


def write_study_report(
    path: Path, study: Data, points: Sequence[TablePoints], signals: Signals | None, unit: str
) -> list[Section]:
    """Write the page, and return the sections with its results. `points` has an item for each table."""
    data = study["data"]
    paper = study["paper"]
    about: list[Block] = [
        *_lead(study["tables"][0], unit),
        f"{count(data['people'], 'person', 'people')} ({data['format']} data, fingerprint {data['fingerprint']}), "
        f"{count(len(study['seeds']), 'seed')}, {count(len(study['cells']), 'fit')}. {_METHOD}",
        *filter(None, [study["note"]]),
    ]
    if paper:
        about.append(f"Rows marked “paper” come from OTHER DATA: {paper['data']}. Source: {paper['citation']}.")
    results = [Section("Summary", about)]
    for table, own_points in zip(study["tables"], points, strict=True):
        results.append(Section(table["title"], list(_blocks(table, own_points, unit))))
    missing = [f"{each['cell']}: {each['cause']}" for each in (*study["failures"], *study["skipped"])]
    sections = [
        *results,
        *description_sections(study["description"], signals, unit),
        Section("Missing fits", [Bullets(missing)] if missing else []),
        *closing_sections(study["warnings"], study["settings"]),
    ]
    write_page(path, study["title"], _banners(study), sections)
    return results


def study_text(study: Data, unit: str) -> str:
    source = "SIMULATED data" if study["simulated"] else f"{study['data']['format']} data"
    title = f"{study['title']} (quick)" if study["quick"] else study["title"]
    parts = [f"{title} on {source}; mean ± standard error over people"]
    for table in study["tables"]:
        lines = [table["title"], *protocols(table), terminal.table(score_lines(table["rows"], table["columns"], unit))]
        if spread := seed_lines(table["rows"], table["columns"], unit):
            lines += [_SPREAD, terminal.table(spread)]
        parts.append("\n".join([*lines, *statistics_lines(table)]))
    if "recommend" in study["tasks"]:
        parts.append(NOTICE)
    return "\n\n".join(parts)


def _banners(study: Data) -> list[Banner]:
    top = banners({"simulated": study["simulated"]})
    if study["leaky"]:
        text = "Scores marked LEAKY are better than any user would get, and cannot be compared with honest ones."
        top.append(Banner("Leaky protocol", text))
    if study["quick"]:
        top.append(Banner("Quick setting", _QUICK, grave=False))
    if study["failures"] or study["skipped"]:
        counts = {"failed": len(study["failures"]), "could not be made from this data": len(study["skipped"])}
        text = ", and ".join(f"{count(amount, 'fit')} {what}" for what, amount in counts.items() if amount)
        top.append(Banner("Incomplete", f"{text}; they are listed at the end. Scores that lack one are marked †."))
    return top


def _lead(table: Data, unit: str) -> list[Block]:
    """The best model and the baselines in the first column that is honest, if there is one."""
    column = min(table["columns"], key=lambda column: any(entry["leaky"] for entry in column["entries"].values()))
    scored = {row: entry for row, entry in column["entries"].items() if entry["mean"] is not None}
    models = {row: entry["mean"] for row, entry in scored.items() if not entry["baseline"]}
    if not models:
        return []
    best = (max if column["metric"] == "r2" else min)(models, key=models.__getitem__)
    others = "".join(f"; {row} has {score_text(column, row, unit)}" for row in scored if row not in models)
    where = f"{table['title']}, {heading(column, unit)}"
    return [Lead(f"{where}: the best model ({best}) has {score_text(column, best, unit)}{others}.")]


def _blocks(table: Data, points: TablePoints, unit: str) -> Iterator[Block]:
    rows = table["rows"]
    columns = table["columns"]
    if not any(entry["points"] for column in columns for entry in column["entries"].values()):
        yield _EMPTY
        return
    yield from filter(None, [table["note"]])
    yield from _numbers(table, unit)
    # MLflow shows a section's first figure, so that is not one of a person's own readings.
    for some in in_groups(columns, PANELS_ACROSS):
        yield people_boxes(rows, some, unit)
    for column in columns:
        if table["by_person"]:
            yield people_table(column, unit)
        if table["seed_boxes"]:
            yield from seed_boxes(column, unit)
    yield from absolute_error_boxes(columns, points, unit)
    yield from (trace_chart(trace, unit) for trace in points.traces)
    yield from parkes_grids(columns, points.grids, unit)
    yield from cost_tables(rows, columns)
    yield details_table(columns, unit)


def _numbers(table: Data, unit: str) -> Iterator[Block]:
    rows = table["rows"]
    columns = table["columns"]
    sharing = "Each column scores its rows on the same points." if table["same_points"] else "Rows differ in points."
    for some in in_groups(columns, _WIDEST):
        header, *body = score_lines(rows, some, unit, published=True)
        yield Table(header, body, " ".join([*protocols(table), sharing]))
    for some in in_groups(columns, 4):
        if spread := seed_lines(rows, some, unit):
            yield Table(spread[0], spread[1:], _SPREAD)
    for column in columns:
        yield from extremes_tables(column, unit)
    yield from pooled_r2_tables(rows, columns, unit)
    with_p = "t-test" in table["tests"]
    for some in in_groups(columns, 2 if with_p else 3):
        yield from difference_tables(some, unit, with_p)
    if lines := statistics_lines(table):
        yield Bullets(lines)
