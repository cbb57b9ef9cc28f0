"""How a study's scores vary from seed to seed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

# Subject -> a score for each seed.
People = Mapping[str, Sequence[float]]


def over_seeds(people: People, seeds: int) -> dict[str, Any]:
    """`by_seed`, each seed's mean over the people who have every seed, and its standard deviation."""
    complete = [scores for scores in people.values() if len(scores) == seeds]
    by_seed = np.mean(complete, axis=0).tolist() if complete else []
    deviation = float(np.std(by_seed, ddof=1)) if len(by_seed) > 1 else None
    return {"by_seed": by_seed, "sd_over_seeds": deviation}


def difference_over_seeds(people: People, others: People, seeds: int, lower_is_better: bool) -> dict[str, Any]:
    """As `over_seeds`, for `people` less `others`; `better_seeds` counts the seeds in which the first are better."""
    differences = {
        subject: np.subtract(scores, others[subject]).tolist()
        for subject, scores in people.items()
        if len(scores) == len(others.get(subject, ())) == seeds
    }
    spread = over_seeds(differences, seeds)
    is_better = np.less if lower_is_better else np.greater
    return spread | {"better_seeds": int(is_better(spread["by_seed"], 0).sum())}


def extremes(people: People) -> dict[str, float] | None:
    """Of each person's least and greatest score over the seeds: the mean over people, and the extreme."""
    if not people:
        return None
    least = [min(scores) for scores in people.values()]
    greatest = [max(scores) for scores in people.values()]
    return {
        "mean_of_min": float(np.mean(least)),
        "min": min(least),
        "mean_of_max": float(np.mean(greatest)),
        "max": max(greatest),
    }
