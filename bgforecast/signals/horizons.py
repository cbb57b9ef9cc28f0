"""Filling in the horizons between those that a model predicts."""

from collections.abc import Sequence

import numpy as np


def interpolation(known_min: Sequence[int], wanted_min: Sequence[int]) -> np.ndarray:
    """The (known, wanted) matrix that joins changes by straight lines, from none at 0 minutes, and holds the last."""
    corners = np.eye(len(known_min) + 1)[1:]
    return np.array([np.interp(wanted_min, [0, *known_min], corner) for corner in corners], np.float32)
