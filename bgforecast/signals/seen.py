"""Which stretches of readings a pre-trained network has seen, whatever their ids, dates, unit or file.

Each person's readings are cut into runs of 36, and a digest of each run's values is kept. New data is searched for
those runs at every offset. Nothing can be read off a digest. Saved models depend on how it is worked out.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bgforecast.signals.grid import HOUR, STEP_US, Record, mark_of
from bgforecast.units import MGDL_PER_MMOL

NOTHING_SEEN = np.zeros(0, np.int64)

_RUN_READINGS = 36
# Values count in tenths of mmol/L, so that they outlast a change of unit.
_LEVEL_MGDL = MGDL_PER_MMOL / 10
# Anyone can have a flat night, or hours at the sensor's limit. A run counts if it moves this many times.
_FEWEST_MOVES = 16
# Every third reading is what remains of a 5-minute record at 15 minutes, or of a 15-minute one filled in to 5.
_STRIDES = (1, 3)
# An exact copy has nearly all its readings found, up to the last one that is.
_PATCHY_SHARE = 0.3
# Any large odd number makes a polynomial hash of 64 bits.
_BASE = np.uint64(0x9E3779B97F4A7C15)


def digests_of(records: Iterable[Record]) -> np.ndarray:
    """The sorted digests of runs that together cover these records."""
    found = [NOTHING_SEEN]
    for record in records:
        for _, levels, digests in _runs(record):
            moves = sliding_window_view(levels[1:] != levels[:-1], _RUN_READINGS - 1).sum(axis=1)
            places = np.flatnonzero(moves >= _FEWEST_MOVES)
            # The first run that counts in each stretch, and the very last one, so that the record's end is covered.
            _, firsts = np.unique(places // _RUN_READINGS, return_index=True)
            found += [digests[places[firsts]], digests[places[-1:]]]
    return np.unique(np.concatenate(found))


def seen_marks(record: Record, seen: np.ndarray) -> np.ndarray:
    """The marks of this person's readings that lie in any run among the sorted digests `seen`.

    A copy that was cleaned in another way keeps only some runs whole. Where the runs are found so patchily, there is
    no telling where the seen readings end, and all count as seen.
    """
    record = record.measured or record
    if not (seen.size and record.time_us.size):
        return np.zeros(0, np.int64)
    read = mark_of(record.time_us)
    marks = read[np.diff(read, prepend=read[0] - 1) > 0]
    in_runs = np.concatenate([_found(record, seen), _found(_filled_in(record), seen)])
    found = marks[np.isin(marks, in_runs)]
    if found.size and found.size < _PATCHY_SHARE * np.searchsorted(marks, found[-1]):
        return marks
    return found


def _found(record: Record, seen: np.ndarray) -> np.ndarray:
    found = [np.zeros(0, np.int64)]
    for marks, _, digests in _runs(record):
        # Searching in rising order is several times as quick, since each search starts where the last one ended.
        order = np.argsort(digests)
        rising = digests[order]
        nearest = np.minimum(np.searchsorted(seen, rising), seen.size - 1)
        starts = order[seen[nearest] == rising]
        found.append(marks[starts[:, None] + np.arange(_RUN_READINGS)].ravel())
    return np.concatenate(found)


def _filled_in(record: Record) -> Record:
    """With short gaps bridged by lines, which brings back readings that were dropped for lying on one."""
    read = mark_of(record.time_us)
    # Each reading stands for the marks up to the next one, and for an hour at most.
    spans = np.minimum(np.diff(read, append=read[-1] + 1), HOUR)
    marks = np.repeat(read - (np.cumsum(spans) - spans), spans) + np.arange(spans.sum())
    return replace(record, time_us=marks * STEP_US, glucose=np.interp(marks, read, record.glucose))


def _runs(record: Record) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each way to thin the readings: their marks, their levels, and the digest of the run from each."""
    marks = mark_of(record.time_us)
    levels = np.round(record.glucose / _LEVEL_MGDL).astype(np.uint64)
    powers = np.cumprod(np.full(_RUN_READINGS, _BASE))
    for stride in _STRIDES:
        for phase in range(stride):
            thinned = levels[phase::stride]
            if thinned.size >= _RUN_READINGS:
                digests = sliding_window_view(thinned, _RUN_READINGS) @ powers
                yield marks[phase::stride], thinned, digests.view(np.int64)
