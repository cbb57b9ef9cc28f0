"""Whose files are whose, and an id for each person that gives nothing away."""

import re
from itertools import chain
from pathlib import PurePosixPath
from typing import Any

import polars as pl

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
    numbers = (f"person-{number}" for number in range(1, 2 * len(parts) + 2))
    given = {part.subject for part in parts} | listed
    for part in parts:
        if part.subject is not None:
            unsafe = part.named_by_file and part.subject not in listed and not is_code(part.subject)
            subject = next(text for text in numbers if text not in given) if unsafe else part.subject
            people.setdefault(subject, []).append(part)
    nameless = [part for part in parts if part.subject is None]
    if nameless and nameless[0].file.options.people == "one" and len(people) == 1:
        return {subject: group + nameless for subject, group in people.items()}
    depth = _shared_depth([part.file.name for part in parts])
    groups = _group(nameless, depth)
    taken: set[str] = set()
    for group in groups:
        name = group[0].file.name
        own = [_folder(group[0], depth), name.stem if len({_stem(part) for part in group}) == 1 else ""]
        usable = (text for text in own if text in listed or is_code(text))
        only = listed if len(groups) == len(listed) == 1 and not people else ()
        unused = (text for text in numbers if text not in people)
        subject = next(chain((text for text in usable if text not in taken), only, unused))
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
    gap = disagreement(one.readings, other.readings)
    if gap is None:
        # Plain tables say nothing of their owner, and one file a person is their usual layout.
        return one.format == other.format == "table" and not in_own_folder
    return gap > (0.01 if one.format == other.format else 0.25)


def disagreement(one: pl.DataFrame, other: pl.DataFrame) -> float | None:
    """The median relative difference between readings at the same times; None if there are hardly any."""
    left, right = (readings.select("time", "glucose").sort("time") for readings in (one, other))
    pairs = left.join_asof(right, on="time", strategy="nearest", tolerance="150s").drop_nulls()
    gap: Any = ((pairs["glucose"] - pairs["glucose_right"]).abs() / pairs["glucose"]).median()
    return gap if pairs.height >= 3 else None
