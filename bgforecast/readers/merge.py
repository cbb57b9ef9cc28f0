"""Whose files are whose, and one person's files as one record in which nothing is counted twice."""

import re
from datetime import timedelta
from pathlib import PurePosixPath
from typing import Any

import polars as pl

from bgforecast.cohort import KINDS, Flow
from bgforecast.readers.basal import fold, known_stretches
from bgforecast.readers.part import Part

# A study code such as 7, P012 or subject_3. Anything else in a file's name may be a name, a birth date or a serial.
_CODE = re.compile(
    r"(?i)([a-z]|id|pt|sub|subj|subject|patient|participant|person|child|adolescent|adult|sim|user)?[-_ #]?[0-9]{1,4}"
)


def is_code(name: str) -> bool:
    return bool(_CODE.fullmatch(name)) and not re.fullmatch(r"(19|20)[0-9]{2}", name)


def assign_people(parts: list[Part], listed: set[str]) -> dict[str, list[Part]]:
    """The parts of each subject. Ids that the data does not give are study codes from paths, or else numbered.

    `listed` are the ids of the subjects table, which may be used even if they do not look like codes.
    """
    people: dict[str, list[Part]] = {}
    for part in parts:
        if part.subject is not None:
            people.setdefault(part.subject, []).append(part)
    nameless = [part for part in parts if part.subject is None]
    if nameless and nameless[0].file.options.people == "one" and len(people) == 1:
        return {subject: group + nameless for subject, group in people.items()}
    depth = _shared_depth([part.file.name for part in parts])
    groups = _group(nameless, depth)
    numbers = (f"person-{number}" for number in range(1, len(parts) + len(people) + 2))
    taken: set[str] = set()
    for group in groups:
        name = group[0].file.name
        own = [_folder(group[0], depth), name.stem if len({_stem(part) for part in group}) == 1 else ""]
        usable = (text for text in own if text in listed or is_code(text))
        subject = next((text for text in usable if text not in taken), None)
        if subject is None and len(groups) == len(listed) == 1 and not people:
            (subject,) = listed
        subject = subject or next(text for text in numbers if text not in people)
        taken.add(subject)
        people.setdefault(subject, []).extend(group)
    if len(nameless) > 1:
        whose = "; ".join(", ".join(dict.fromkeys(str(part.file.number) for part in group)) for group in groups[:30])
        nameless[0].warnings.append(
            f"Files without a subject id were read as {len(groups)} {'person' if len(groups) == 1 else 'people'} "
            f"(files in name order: {whose}). If that is wrong, set read.people to one, files or folders."
        )
    return people


def _shared_depth(names: list[PurePosixPath]) -> int:
    """How many leading folders all the files have in common."""
    levels = list(zip(*(name.parent.parts for name in names), strict=False))
    return next((depth for depth, level in enumerate(levels) if len(set(level)) > 1), len(levels))


def _folder(part: Part, depth: int) -> str:
    """The subfolder that a part is in. A zip is a file, not a person's folder."""
    folders = part.file.name.parent.parts[depth : depth + 1]
    return folders[0] if folders and not folders[0].lower().endswith(".zip") else ""


def _stem(part: Part) -> str:
    return part.file.name.stem


def _group(parts: list[Part], depth: int) -> list[list[Part]]:
    if not parts:
        return []
    rule = parts[0].file.options.people
    if rule in ("one", "files"):
        return [parts] if rule == "one" else [[part] for part in parts]
    folders: dict[str, list[Part]] = {}
    for part in parts:
        folders.setdefault(_folder(part, depth), []).append(part)
    if rule == "folders":
        return list(folders.values())
    # Folders such as sensor/ and pump/ sort files by device, not by person.
    formats = [{part.format for part in members} for members in folders.values()]
    if sum(map(len, formats)) == len(set().union(*formats)) and all(part.owner for part in parts):
        folders = {"": parts}
    groups = [group for name, members in folders.items() for group in _split(members, in_own_folder=bool(name))]
    return sorted(groups, key=lambda group: min(part.file.number for part in group))


def _split(parts: list[Part], *, in_own_folder: bool) -> list[list[Part]]:
    """The people among the files of one folder."""
    groups: list[list[Part]] = []
    for part in sorted(parts, key=lambda part: (not part.owner, part.readings.is_empty())):
        possible = [group for group in groups if not any(_differ(part, other, in_own_folder) for other in group)]
        same_stem = [group for group in possible if any(_stem(other) == _stem(part) for other in group)]
        possible = same_stem or possible
        if len(possible) > 1 and part.readings.is_empty():
            raise part.file.error(
                "may belong to any of several people. Give each person a subfolder, or set read.people."
            )
        if len(possible) == 1:
            possible[0].append(part)
        else:
            groups.append([part])
    return groups


def _differ(one: Part, other: Part, in_own_folder: bool) -> bool:
    """Whether two files are of different people, going by names, file names and glucose at the same times."""
    if one.owner and other.owner and not (one.owner <= other.owner or other.owner <= one.owner):
        return True
    coded = is_code(_stem(one)) and is_code(_stem(other)) and not in_own_folder
    if coded and _stem(one) != _stem(other) and not (one.owner and other.owner):
        return True
    if one.readings.is_empty() or other.readings.is_empty():
        return False
    left, right = (part.readings.select("time", "glucose").sort("time") for part in (one, other))
    pairs = left.join_asof(right, on="time", strategy="nearest", tolerance="150s").drop_nulls()
    if pairs.height < 3:
        # Plain tables say nothing of their owner, and one file a person is their usual layout.
        return one.format == other.format == "table" and not in_own_folder
    gap: Any = ((pairs["glucose"] - pairs["glucose_right"]).abs() / pairs["glucose"]).median()
    return gap > (0.01 if one.format == other.format else 0.25)


def spacing_s(readings: pl.DataFrame) -> float:
    """The usual time between a sensor's readings."""
    median: Any = readings.filter(~pl.col("fingerstick"))["time"].unique().sort().diff().dt.total_seconds().median()
    return min(median or 300, 900)


def one_source_a_stretch(sources: list[pl.DataFrame]) -> pl.DataFrame:
    """Readings of the finest and longest source, and of the others only where it has none."""
    ranked = sorted(sources, key=lambda rows: (round(spacing_s(rows) / 60), -rows.height))
    kept = ranked[0]
    for rows in ranked[1:]:
        sensor = kept.filter(~pl.col("fingerstick"))
        reach = timedelta(seconds=0.7 * min(spacing_s(rows), spacing_s(kept)))
        taken = sensor.select("time", taken=True).sort("time")
        rows = rows.sort("time", maintain_order=True).join_asof(taken, on="time", strategy="nearest", tolerance=reach)
        rows = rows.filter(pl.col("taken").is_null() | pl.col("fingerstick")).drop("taken")
        kept = pl.concat([kept, rows.join(kept, on=["time", "glucose", "fingerstick"], how="anti")])
    return kept


def unmatched(events: pl.DataFrame, known: pl.DataFrame, within: timedelta) -> pl.Series:
    """Which `events` are not in `known`. Each known event explains one other, of its kind and size, near in time."""
    waiting: dict[tuple[str, float | None], list[Any]] = {}
    size = pl.col("amount").round(2)
    for time, kind, amount in known.sort("time", descending=True).select("time", "kind", size).iter_rows():
        waiting.setdefault((kind, amount), []).append(time)
    new = [True] * events.height
    rows = events.with_row_index().sort("time").select("index", "time", "kind", size, "tag")
    for index, time, kind, amount, tag in rows.iter_rows():
        times = waiting.get((kind, amount), [])
        # A loop gives equal doses minutes apart, and a wearable equal samples.
        regular = tag == "automatic" or kind not in ("bolus", "long_acting", "carbs", "clock_jump")
        reach = min(within, timedelta(seconds=59)) if regular else within
        while times and times[-1] < time - reach:
            times.pop()
        if times and times[-1] <= time + reach:
            times.pop()
            new[index] = False
    return pl.Series(new, dtype=pl.Boolean)


def merge(parts: list[Part]) -> Part:
    """One person's parts as one. A pump's record of a dose is preferred to one typed by hand."""
    if len(parts) == 1:
        return parts[0]
    if (utc := next((part for part in parts if part.zone_unknown), None)) and not all(p.zone_unknown for p in parts):
        raise utc.file.error(
            "is in UTC, while the same person's other files are in local time. Give the time zone, as in "
            "read.timezone=Europe/Berlin."
        )
    parts = sorted(parts, key=lambda part: (-part.events["wizard_carbs"].count(), -part.events.height))
    whole = Part(parts[0].format, parts[0].file, logs=set().union(*(part.logs for part in parts)))
    whole.readings = one_source_a_stretch([part.readings for part in parts])
    whole.count("duplicates_dropped", sum(part.readings.height for part in parts) - whole.readings.height)
    states = [kind for kind, flow in KINDS.items() if flow is Flow.STATE]
    for index, part in enumerate(parts):
        whole.warnings += part.warnings
        for fact, amount in part.facts.items():
            whole.count(fact, amount)
        events = part.events.filter(~pl.col("kind").is_in(states))
        alike = all(other.format == part.format for other in parts[:index])
        new = unmatched(events, whole.events, timedelta(seconds=59 if alike else 600))
        mask = pl.concat([pl.Series([True] * whole.events.height, dtype=pl.Boolean), new])
        whole.events = pl.concat([whole.events, events])
        whole.keep_events(mask)
    for kind in states:
        _merge_state(whole, parts, kind)
    return whole


def _merge_state(whole: Part, parts: list[Part], kind: str) -> None:
    """Each part's state holds for its own period, the preferred part's over the others'."""
    stretches = []
    for part in reversed(parts):
        rows = part.events.filter(pl.col("kind") == kind).sort("time", maintain_order=True)
        if rows.height and (period := part.period()):
            stretches.append((rows.select("time", "amount").rows(), period[1]))
    # Between and after the files the last rate holds, as it would in one file.
    steps = fold([step for rows, _ in stretches for step in rows], [])
    for rows_, end in stretches if len(stretches) > 1 else []:
        steps = fold(steps, known_stretches(rows_, end))
    whole.add_state(kind, [time for time, _ in steps], [amount for _, amount in steps])
