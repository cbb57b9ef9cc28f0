"""Scaling of inputs, fitted on training data."""

import numpy as np
from pydantic import BaseModel

LIMIT = 10.0


class Scaler(BaseModel):
    """(value − center) × gain for each column, within ±LIMIT. An unknown value becomes 0, the training mean."""

    center: list[float]
    gain: list[float]

    @classmethod
    def fit(cls, rows: np.ndarray) -> "Scaler":
        fitted = [_fit_column(column[np.isfinite(column)].astype(float)) for column in rows.T]
        return cls(center=[center for center, _ in fitted], gain=[gain for _, gain in fitted])

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """Scale float32 `rows` in place."""
        rows -= np.array(self.center, np.float32)
        rows *= np.array(self.gain, np.float32)
        np.copyto(rows, 0.0, where=np.isnan(rows))
        return np.clip(rows, -LIMIT, LIMIT, out=rows)


def _fit_column(values: np.ndarray) -> tuple[float, float]:
    # A column that never varied taught the model nothing, and is silenced.
    if not values.size or np.ptp(values) < 1e-6:
        return 0.0, 0.0
    # The standard deviation of a sparse column, such as boluses, would blow its few events up.
    distance = np.abs(values - np.median(values))
    spread = max(values.std(), np.quantile(distance[distance > 0], 0.99) / 6)
    return float(values.mean()), float(1 / spread)
