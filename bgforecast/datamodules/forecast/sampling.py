"""Samples of a large cohort's moments, for what a part of them settles as well as all would."""

import math
from collections.abc import Sequence

import numpy as np

from bgforecast.datamodules.forecast.windows import Moments
from bgforecast.signals.grid import DAY


def count_moments(moments: Sequence[Moments]) -> int:
    return sum(each.at.size for each in moments)


def sample_days(moments: Sequence[Moments], wanted: int) -> list[Moments]:
    """About `wanted` moments, as whole days drawn at random from everyone. Whole days let alerts be counted."""
    random = np.random.default_rng(0)
    share = wanted / count_moments(moments)
    sample = []
    for each in moments:
        days = (each.grid.first + each.at) // DAY
        drawn = random.random(days[-1] - days[0] + 1) < share
        at = each.at[drawn[days - days[0]]]
        if at.size:
            sample.append(each._replace(at=at))
    return sample


def sample_grids(moments: Sequence[Moments], grids: int, wanted: int) -> list[Moments]:
    """About `wanted` scattered moments from about so many grids, since cutting costs much the same for any grid.

    Each kind of event keeps a grid that has it, or the inputs made from it would seem never to vary.
    """
    random = np.random.default_rng(0)
    kinds: set[str] = set()
    chosen = []
    for turn, place in enumerate(random.permutation(len(moments))):
        events = moments[place].grid.record.events
        if turn < grids or not kinds.issuperset(events):
            chosen.append(moments[place])
            kinds.update(events)
    share = min(wanted / count_moments(chosen), 1.0)
    sample = []
    for each in chosen:
        at = random.choice(each.at, math.ceil(share * each.at.size), replace=False)
        sample.append(each._replace(at=np.sort(at)))
    return sample
