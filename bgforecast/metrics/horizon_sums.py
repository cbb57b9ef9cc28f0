"""The sums behind one horizon's scores, which add up over the parts of a predictions table."""

import math
from typing import Any

import torch
from torch import Tensor

from bgforecast.metrics.error_grids import GRIDS, ErrorGrid
from bgforecast.metrics.errors import error_terms, errors_from_sums, glucose_penalty
from bgforecast.metrics.intervals import BandScores
from bgforecast.metrics.summed import Summed
from bgforecast.metrics.time_gain import TimeGain
from bgforecast.signals.risk import HIGH_MGDL
from bgforecast.units import LOW_MGDL

# By the observed value: below 70, 70 to 180, above 180.
_RANGES = ("low", "in_range", "high")
_LOW_START_MGDL = 90
_HIGH_START_MGDL = 250


class HorizonSums:
    """Its size depends on the number of people, and not on the number of rows."""

    def __init__(self, horizon_min: int, people: int) -> None:
        self.people = people
        self.model = torch.zeros((), dtype=torch.float64)
        self.persistence = torch.zeros((), dtype=torch.float64)
        self.time_gain = TimeGain(horizon_min, people)
        self.grids = {grid: ErrorGrid(grid) for grid in GRIDS}
        self.has_band = False
        self.band = BandScores()
        self.band_by_start = {"low": BandScores(), "high": BandScores()}
        self.starts = {"low": 0, "high": 0}

    def add(self, points: dict[str, Tensor], readings: Tensor) -> None:
        """`points` has the table's columns with `person` and `night`. `readings` run from the present to the target."""
        self.model = self.model + _subset_sums(points, "predicted", self.people)
        self.persistence = self.persistence + _subset_sums(points, "persistence", self.people)
        self.time_gain.update(points["predicted"], readings, points["person"])
        for grid in self.grids.values():
            grid.update(points["predicted"], points["observed"])
        if "q05" in points:
            self._add_band(points)

    def _add_band(self, points: dict[str, Tensor]) -> None:
        columns = points["q05"], points["q95"], points["observed"]
        self.has_band = True
        self.band.update(*columns)
        starts = {"low": points["persistence"] < _LOW_START_MGDL, "high": points["persistence"] > _HIGH_START_MGDL}
        for name, chosen in starts.items():
            self.band_by_start[name].update(*(values[chosen] for values in columns))
            self.starts[name] += int(chosen.sum())

    def scores(self) -> dict[str, Any]:
        model = self.model
        persistence = self.persistence
        return {
            **_compared(model.sum(dim=(1, 2)), persistence.sum(dim=(1, 2))),
            "time_gain_min": _number(_computed(self.time_gain)),
            "persistence": _errors(persistence.sum(dim=(1, 2))),
            **{name: _numbers(grid) for name, grid in self.grids.items()},
            "night": _compared(model[:, 1].sum(dim=1), persistence[:, 1].sum(dim=1)),
            "by_range": {
                name: _compared(model[:, :, k].sum(dim=1), persistence[:, :, k].sum(dim=1))
                for k, name in enumerate(_RANGES)
            },
            **(self._band_scores() if self.has_band else {}),
        }

    def scores_by_person(self) -> list[dict[str, Any]]:
        return _by_person(self.model.sum(dim=(1, 2)), self.persistence.sum(dim=(1, 2)))

    def _band_scores(self) -> dict[str, Any]:
        scores: dict[str, Any] = _numbers(self.band)
        for name, band in self.band_by_start.items():
            scores[f"coverage_start_{name}"] = _numbers(band)["coverage"]
            scores[f"n_start_{name}"] = self.starts[name]
        return scores


def _subset_sums(points: dict[str, Tensor], column: str, people: int) -> Tensor:
    """(terms + 1, day and night, ranges, people): the error terms and, last, gRMSE's weighted square."""
    predicted = points[column]
    observed = points["observed"]
    weighted = glucose_penalty(predicted, observed) * (predicted - observed).square()
    subset = points["night"] * len(_RANGES) + (observed >= LOW_MGDL) + (observed > HIGH_MGDL)
    cell = subset * people + points["person"]
    terms = [*error_terms(predicted, observed), weighted]
    sums = torch.stack([torch.bincount(cell, term, minlength=2 * len(_RANGES) * people) for term in terms])
    return sums.view(len(terms), 2, len(_RANGES), people)


def _errors(sums: Tensor) -> dict[str, Any]:
    """sums (terms + 1, people)."""
    own = errors_from_sums(sums[:-1])
    pooled = errors_from_sums(sums[:-1].sum(dim=1))
    own["grmse"] = (sums[-1] / own["count"]).sqrt()
    return {
        "n": int(pooled["count"]),
        **{name: _number(own[name][own["count"] > 0].mean()) for name in ("rmse", "mae", "mape", "grmse", "bias")},
        "rmse_pooled": _number(pooled["rmse"]),
        "mae_pooled": _number(pooled["mae"]),
        "r2": _number(pooled["r2"]),
    }


def _compared(model: Tensor, persistence: Tensor) -> dict[str, Any]:
    errors = _errors(model)
    reference = _errors(persistence)["rmse"]
    ratio = errors["rmse"] / reference if reference else None
    return {**errors, "persistence_rmse": reference, "rmse_ratio": ratio}


def _by_person(model: Tensor, persistence: Tensor) -> list[dict[str, Any]]:
    own = errors_from_sums(model[:-1])
    reference = errors_from_sums(persistence[:-1])
    columns = (values.tolist() for values in (own["count"], own["rmse"], own["mae"], reference["rmse"]))
    return [
        {"n": n, "rmse": _number(rmse), "mae": _number(mae), "persistence_rmse": _number(persistence_rmse)}
        for n, rmse, mae, persistence_rmse in zip(*columns, strict=True)
    ]


def _computed(metric: Summed) -> Any:
    # The class's own method, unlike the instance's, does not wait for the other processes of a distributed run.
    return type(metric).compute(metric)


def _numbers(metric: ErrorGrid | BandScores) -> dict[str, float | None]:
    return {name: _number(value) for name, value in _computed(metric).items()}


def _number(value: Tensor | float) -> float | None:
    return float(value) if math.isfinite(value) else None
