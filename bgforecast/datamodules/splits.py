"""Which stretch of whose record serves for training, validation and test."""

from collections.abc import Mapping, Sequence

import numpy as np

from bgforecast.config.sections import SplitSettings
from bgforecast.errors import InputError
from bgforecast.signals.grid import DAY, HOUR, Record, mark_of

# Part -> (first mark, the mark after the last). Besides "train", "validation" and "test" there is "own": a held-out
# person's days before the test, open to that person's own model alone.
Spans = dict[str, tuple[int, int]]
EVER = (-(2**40), 2**40)
_DEFAULT_DAYS = 10


def split_spans(records: Sequence[Record], split: SplitSettings) -> dict[str, Spans]:
    """Each person's parts. Under the random split every part spans the whole record."""
    marks = {record.subject: mark_of(record.time_us) for record in records if record.time_us.size}
    if split.kind == "people":
        return _by_people(marks, split)
    if split.kind == "random":
        return {subject: dict.fromkeys(("train", "validation", "test"), EVER) for subject in marks}
    spans = {}
    for record in records:
        if record.subject in marks:
            validation, test = _cuts(record, marks[record.subject], split)
            spans[record.subject] = {
                "train": (EVER[0], validation),
                "validation": (validation, test),
                "test": (test, EVER[1]),
            }
    return spans


def learned_until(spans: Mapping[str, Spans]) -> dict[str, int]:
    """For each person who is not only tested, the mark at which their last part before the test ends."""
    return {
        subject: max(end for part, (_, end) in parts.items() if part != "test")
        for subject, parts in spans.items()
        if set(parts) != {"test"}
    }


def describe(split: SplitSettings) -> str:
    """The protocol in one line, for every table and run."""
    shares = (
        f"{1 - split.validation - split.test:.0%} training, {split.validation:.0%} validation, {split.test:.0%} test"
    )
    days = f", tested on their last {split.test_days:g} days" if split.test_days else ""
    text = {
        "time": f"split in time for each person: {shares}",
        "people": f"people held out: {shares}{days}",
        "random": f"random windows: {shares}",
        "official": "the publisher's test files; the end of each training file validates",
        "last-days": f"each person's last {split.test_days or _DEFAULT_DAYS:g} days test, "
        f"the {split.validation_days or _DEFAULT_DAYS:g} before validate",
    }[split.kind]
    if split.record_days:
        text += f"; only the last {split.record_days:g} days of each record"
    if split.min_coverage:
        text += f"; only days and people with over {split.min_coverage:.0%} of their readings"
    return f"LEAKY PROTOCOL ({'; '.join(split.leaks)}): {text}" if split.leaks else text


def _cuts(record: Record, marks: np.ndarray, split: SplitSettings) -> tuple[int, int]:
    if split.kind == "last-days":
        test = days_back(int(marks[-1]) + 1, split.test_days or _DEFAULT_DAYS, split.day_start_hour)
        return test - round((split.validation_days or _DEFAULT_DAYS) * DAY), test
    if split.kind == "official":
        if not record.marks("official_test").size:
            raise InputError(
                f"split.kind=official needs OhioT1DM's training and test file of subject {record.subject}. "
                "Give both folders, or use split.kind=time."
            )
        test = int(record.marks("official_test")[0])
        return round(test - split.validation * (test - marks[0])), test
    shares = np.array([1 - split.validation - split.test, 1 - split.test])
    cuts = (marks[0] + shares * (marks[-1] + 1 - marks[0])).astype(np.int64)
    # Where long breaks in wear would leave a part nearly empty, the shares are of readings instead of the calendar.
    held = np.diff([0, *np.searchsorted(marks, cuts), marks.size]) / marks.size
    wanted = np.diff([0, *shares, 1])
    if (held < wanted / 4).any():
        cuts = marks[(shares * marks.size).astype(int)]
    return int(cuts[0]), int(cuts[1])


def days_back(end: int, days: float, day_start_hour: int | None) -> int:
    """The mark `days` before the mark `end`."""
    if day_start_hour is not None:
        # To the nearest start of a day: a last day of a few hours is joined to the one before.
        end = round((end - day_start_hour * HOUR) / DAY) * DAY + day_start_hour * HOUR
    return end - round(days * DAY)


def _by_people(marks: dict[str, np.ndarray], split: SplitSettings) -> dict[str, Spans]:
    if len(marks) < 3:
        raise InputError(f"split.kind=people needs at least 3 people; the data has {len(marks)}. Use split.kind=time.")
    subjects = list(marks)
    drawn = np.random.default_rng(split.seed).permutation(len(subjects))
    order = [subjects[place] for place in drawn]
    # Every part keeps at least one person.
    tested = min(max(round(split.test * len(order)), 1), len(order) - 2)
    validating = min(max(round(split.validation * len(order)), 1), len(order) - tested - 1)
    spans: dict[str, Spans] = {subject: {"train": EVER} for subject in marks}
    for subject in order[tested : tested + validating]:
        spans[subject] = {"validation": EVER}
    for subject in order[:tested]:
        spans[subject] = {"test": EVER}
        if split.test_days:
            cut = days_back(int(marks[subject][-1]) + 1, split.test_days, split.day_start_hour)
            spans[subject] = {"own": (EVER[0], cut), "test": (cut, EVER[1])}
    return spans
