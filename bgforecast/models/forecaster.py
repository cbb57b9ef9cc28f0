"""Forecaster: a trained model with all that it needs to forecast from any Cohort."""

import warnings
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch
from pydantic import BaseModel
from torch import Tensor, nn

from bgforecast.cohort import Cohort
from bgforecast.config import Config
from bgforecast.datamodules.forecast.windows import Gather, Moments, Schema, Windows, cut_windows
from bgforecast.errors import InputError
from bgforecast.models.assembly import assemble
from bgforecast.models.dose_solver import solve
from bgforecast.models.history import choose_record, grid_until, require_history
from bgforecast.models.planned_only import planned_only_table, require_plans
from bgforecast.models.plans import USUAL_MEAL_SHARE, Doses, Plan, usual_meal_share
from bgforecast.models.recommendation import Recommendation
from bgforecast.models.storage import save_model
from bgforecast.models.uncertainty import Bands, LowRisk, log_odds_with_plan, low_margin
from bgforecast.models.widening import widening_for
from bgforecast.networks.base import Network
from bgforecast.networks.linear import Ensemble
from bgforecast.networks.lows import LOW_WITHIN_MIN, forecast_and_lows
from bgforecast.signals.dose_response.curves import Population, Response, prior_response
from bgforecast.signals.dose_response.records import response_records
from bgforecast.signals.grid import Grid, Record, times_of
from bgforecast.signals.horizons import interpolation
from bgforecast.signals.seen import NOTHING_SEEN

FLOOR_MGDL = 20.0
_NARROWEST_MGDL = 0.5
_BATCH = 2048
# Calibration makes a dozen arrays as large as the forecasts, so it takes this many windows at a time.
_CALIBRATED_AT_ONCE = 32 * _BATCH
_SEEN = "seen"


class Source(BaseModel):
    """A cohort that pre-training learned from."""

    name: str
    people: int
    days: int
    credit: str = ""
    licence: str = ""


class ForecasterState(BaseModel):
    """All that was fitted besides weights and scalers, and where it came from."""

    fingerprint: str
    simulated: bool
    # For each person, the last mark that training or validation saw.
    learned_until: dict[str, int] = {}
    bands: Bands | None = None
    low_risk: dict[int, LowRisk] = {}
    alert_thresholds: dict[int, float | None] = {}
    responses: dict[str, Response] = {}
    population: Population = Population()
    # What this model, or the one that it started from, was pre-trained on.
    pretrained_on: list[Source] = []


class Outputs(NamedTuple):
    """What a model's networks say, before any calibration."""

    predicted: np.ndarray  # (windows, horizons) mg/dL
    distances: np.ndarray  # (windows, horizons, 2) mg/dL, down and up to the outermost quantiles
    low_log_odds: dict[int, np.ndarray]  # minutes -> (windows,); NaN from networks that do not learn them


class Forecast(NamedTuple):
    """mg/dL (windows, horizons); `p_low` maps minutes to (windows,) chances."""

    predicted: np.ndarray
    band: dict[str, np.ndarray]
    p_low: dict[int, np.ndarray]

    def arrays(self) -> list[np.ndarray]:
        return [self.predicted, *self.band.values(), *self.p_low.values()]

    def with_room_for(self, windows: int) -> "Forecast":
        """A Forecast of the same kind for so many windows, to be filled in."""

        def room(values: np.ndarray) -> np.ndarray:
            return np.empty((windows, *values.shape[1:]), values.dtype)

        band = {name: room(edge) for name, edge in self.band.items()}
        return Forecast(room(self.predicted), band, {within: room(chance) for within, chance in self.p_low.items()})


@dataclass(eq=False, repr=False)
class Forecaster:
    """A trained glucose forecaster, with its scaling and calibration. Get one from `bgforecast.load`.

    It recognises the people whom it learned from by their readings, and gives them what it learned of them: their own
    network, embedding and dose response. Anyone else gets the population's network or, if there is none, the mean of
    the personal ones.

    Example:
        >>> model = bgforecast.load("out/model")
        >>> model.predict(bgforecast.read("export.csv"))  # one row for each horizon, in mg/dL
    """

    config: Config
    schema: Schema
    shared: Ensemble | None
    own: dict[str, Ensemble]
    fitted: ForecasterState
    # The digests of all that pre-training saw, as signals/seen.py makes them.
    seen: np.ndarray = field(default_factory=lambda: NOTHING_SEEN)

    @property
    def is_pretrained(self) -> bool:
        """Whether it comes straight from pre-training, and has not been trained further on any one cohort."""
        return bool(self.fitted.pretrained_on) and self.schema.pretrained is None

    @property
    def expected_kinds(self) -> set[str]:
        """The kinds of event that a record should have. A pre-trained model has learned to do without any."""
        return set() if self.is_pretrained else self.schema.kinds

    def __repr__(self) -> str:
        if self.is_pretrained:
            return f"Forecaster(pre-trained on {sum(source.people for source in self.fitted.pretrained_on)} people)"
        return f"Forecaster({self.config.model}, {len(self.schema.people)} people)"

    def predict(
        self,
        cohort: Cohort,
        subject: str | None = None,
        at: datetime | str | None = None,
        boluses: Doses | None = None,
        meals: Doses | None = None,
        *,
        sensitivity: float | None = None,
        carb_ratio: float | None = None,
        plan_mode: str = "extra",
    ) -> pl.DataFrame:
        """Forecast one person's glucose from one moment, with or without planned doses and meals.

        Args:
            cohort: The person's record, from `bgforecast.read`.
            subject: Their id in `cohort`. It may be left out if there is only one person.
            at: The present, on the person's own clock. The forecast starts from the latest reading by then, which
                may be 20 minutes old at most. Left out: the last reading.
            boluses: Planned insulin as (U, minutes ahead) pairs.
            meals: Planned carbs as (g, minutes ahead) pairs.
            sensitivity: The person's own fall in glucose, in mg/dL per U, in place of the estimated one.
            carb_ratio: The person's own g per U. It sets the effect of carbs, and leaves that of insulin as it is.
            plan_mode: With "extra", the plan comes on top of the person's habits. With "only", they take nothing else,
                so a planned meal replaces the usual one.

        Returns:
            A row for each horizon, with `time` (the present), `horizon_min` and `predicted` in mg/dL. A model with
            bands adds `q05`, `q95`, and `p_low_30` and `p_low_60`, the chances of going below 70 mg/dL.

        Example:
            >>> model.predict(cohort, subject="7", boluses=[(2.0, 10)], meals=[(20.0, 10)])
        """
        plan = Plan.checked(boluses, meals, plan_mode)
        grid = self.present(cohort, subject, at)
        horizons_min = self.schema.horizons_min
        if plan.mode == "only":
            require_plans(self.config.model)
            table = planned_only_table(grid, plan, horizons_min, sensitivity, carb_ratio)
        else:
            effect = plan.effect(self.response(grid, sensitivity, carb_ratio), horizons_min) if plan else None
            table = self.table(self.window(grid), effect)
        for message in self.record_warnings(grid.record) + self.plan_warnings(grid, plan):
            warnings.warn(message, stacklevel=2)
        return table

    def recommend(
        self,
        cohort: Cohort,
        subject: str | None = None,
        at: datetime | str | None = None,
        target: float | None = None,
        horizon_min: float | None = None,
        carbs: float | None = None,
        *,
        sensitivity: float | None = None,
        carb_ratio: float | None = None,
    ) -> Recommendation:
        """The bolus or carbs to take in 10 minutes. For research only, and verified in simulation only.

        It is learned from the person's own record up to the present, and assumes that they take nothing else.

        Args:
            cohort: The person's record, from `bgforecast.read`.
            subject: Their id in `cohort`. It may be left out if there is only one person.
            at: The present, on the person's own clock. Left out: the last reading.
            target: The glucose to reach, 70 to 250 mg/dL. Left out, the amount is the safe one with the least
                expected risk over 6 hours.
            horizon_min: Minutes from the amount to `target`, 30 to 240.
            carbs: The grams of a meal that follows the bolus by 10 minutes.
            sensitivity: The person's own fall in glucose, in mg/dL per U, in place of the learned one.
            carb_ratio: The person's own g per U, in place of the learned one.

        Returns:
            A `Recommendation`, with `amount`, `unit`, and what is expected `with_amount` and `without_amount`.

        Raises:
            InputError: For a refusal, with its reason. An `UnsafeTarget` also has the nearest safe target.

        Example:
            >>> model.recommend(cohort, subject="7", carbs=45).amount
        """
        found = solve(self, cohort, subject, at, target, horizon_min, carbs, sensitivity, carb_ratio)
        return replace(found, notes=self.record_warnings(choose_record(cohort, subject)) + found.notes)

    def trusting_ids(self) -> "Forecaster":
        """The same model, taking a record for the training person of its id whatever its readings."""
        roster = self.schema.roster.model_copy(update={"trusts_ids": True})
        return replace(self, schema=self.schema.model_copy(update={"roster": roster}))

    def present(self, cohort: Cohort, subject: str | None, at: datetime | str | None) -> Grid:
        """A person's grid up to the present, if it has enough readings to forecast from."""
        grid = grid_until(choose_record(cohort, subject), at)
        require_history(grid)
        return grid

    def record_warnings(self, record: Record) -> list[str]:
        """Whom the record is taken for, and which of the model's inputs it lacks."""
        messages = self.schema.roster.warnings([record], self.fitted.learned_until)
        if lacking := sorted(self.expected_kinds & {"bolus", "carbs", "calories"} - set(record.events)):
            kinds = " and ".join(lacking)
            messages.append(f"The model uses {kinds} records, which this person lacks; they count as unknown.")
        return messages

    def plan_warnings(self, grid: Grid, plan: Plan) -> list[str]:
        """Where the forecast with this plan may not be what the user expects."""
        messages = []
        at_mealtime = any(usual_meal_share(grid, minutes) >= USUAL_MEAL_SHARE for _, minutes in plan.meals)
        if at_mealtime and plan.mode == "extra":
            messages.append(
                "This person usually eats at about that time, and the forecast already expects it. A plan is extra: "
                "planning the usual meal counts it twice. With --plan-mode only (plan_mode='only') it replaces it."
            )
        if any(minutes >= self.schema.horizons_min[-1] for _, minutes in plan.boluses + plan.meals):
            messages.append("Part of the plan comes after the last horizon, so this forecast cannot show it.")
        return messages

    def table(self, window: Windows, effect: np.ndarray | None = None) -> pl.DataFrame:
        """What `predict` returns, for one window and the effect of a plan."""
        horizons = self.schema.horizons_min
        forecast = self.forecast(window, effect)
        columns: dict[str, Any] = {"time": times_of(np.repeat(window.mark, len(horizons))), "horizon_min": horizons}
        for name, values in {"predicted": forecast.predicted, **forecast.band}.items():
            columns[name] = rounded_mgdl(values[0])
        for within, chance in forecast.p_low.items():
            columns[f"p_low_{within}"] = np.repeat(chance, len(horizons))
        return pl.DataFrame(columns)

    def window(self, grid: Grid) -> Windows:
        """The one window that ends where `grid` does."""
        return cut_windows([Moments(grid, np.array([grid.length - 1]), grid.first)], self.schema)[0].scale(self.schema)

    def response(self, grid: Grid, sensitivity: float | None = None, carb_ratio: float | None = None) -> Response:
        """What insulin and carbs do to this person: their own values, else their fit, else a prior from records."""
        require_plans(self.config.model)
        records = response_records(grid)
        population = self.fitted.population
        # This also checks the two values.
        prior = prior_response(records, sensitivity=sensitivity, carb_ratio=carb_ratio, population=population)
        name = self.schema.roster.name_of(grid.record)
        response = self.fitted.responses.get(name or "")
        if response is None or not response.fitted:
            return prior
        if not self.schema.roster.digests.get(str(name)):
            # An id alone vouches for a fit only if the record has doses and meals, as that person's had.
            recorded = prior_response(records, population=population)
            if not (recorded.supports_insulin and recorded.supports_carbs):
                return replace(response, sensitivity=prior.sensitivity, carb_rise=prior.carb_rise)
        # The fit's uncertainty is that of the fit, so a value that is given gets the prior's.
        if sensitivity is not None:
            response = replace(response, sensitivity=sensitivity, insulin_uncertainty=prior.insulin_uncertainty)
        if carb_ratio is not None and response.supports_insulin:
            carb_rise = response.sensitivity / carb_ratio
            response = replace(response, carb_rise=carb_rise, carb_uncertainty=prior.carb_uncertainty)
        return response

    def network_for(self, name: str | None) -> Network:
        """The network of the person whom the roster calls `name`."""
        if name in self.own:
            return self.own[name]
        return self.shared if self.shared is not None else Ensemble(list(self.own.values()))

    def to_horizons(self) -> np.ndarray:
        """The (learned, horizons) matrix from a network's output to mg/dL of change."""
        scale = np.array(self.schema.change_scale, np.float32)[:, None]
        return scale * interpolation(self.schema.learned_min, self.schema.horizons_min)

    def uncalibrated(self, windows: Windows) -> tuple[np.ndarray, np.ndarray]:
        """Forecasts (windows, horizons) and the distances to their outermost quantiles (windows, horizons, 2)."""
        return self.outputs(windows)[:2]

    def outputs(self, windows: Windows) -> Outputs:
        """What the networks say of scaled windows, each person's own network where they have one."""
        gather = Gather(windows, self.schema)
        to_horizons = torch.from_numpy(self.to_horizons())
        result = np.empty((3, len(windows), len(self.schema.horizons_min)), np.float32)
        log_odds = np.full((len(windows), len(LOW_WITHIN_MIN)), np.nan, np.float32)
        for network, places in self._networks_for(windows):
            for start in range(0, places.size, _BATCH):
                batch = places[start : start + _BATCH]
                with torch.inference_mode():
                    output, lows = forecast_and_lows(network, gather(batch).inputs)
                    result[:, batch] = change_and_distances(output, to_horizons).numpy()
                if lows is not None:
                    log_odds[batch] = lows.numpy()
        predicted = np.maximum(windows.now[:, None] + result[0], FLOOR_MGDL)
        return Outputs(predicted, np.moveaxis(result[1:], 0, -1), dict(zip(LOW_WITHIN_MIN, log_odds.T, strict=True)))

    def _networks_for(self, windows: Windows) -> list[tuple[Network, np.ndarray]]:
        """Each network that is needed, with the places of its windows."""
        if not self.own:
            return [(self.network_for(None), np.arange(len(windows)))]
        return [(self.network_for(windows.names[who]), places) for who, places in windows.places_by_person().items()]

    def forecast(self, windows: Windows, effect: np.ndarray | None = None) -> Forecast:
        """Calibrated forecasts for scaled windows: the one path of both `predict` and every score."""
        if len(windows) <= _CALIBRATED_AT_ONCE or effect is not None:
            return self._calibrated(windows, effect)
        whole = self._calibrated(windows.take(slice(1)), None).with_room_for(len(windows))
        for start in range(0, len(windows), _CALIBRATED_AT_ONCE):
            here = slice(start, start + _CALIBRATED_AT_ONCE)
            part = self._calibrated(windows.take(here), None)
            for into, values in zip(whole.arrays(), part.arrays(), strict=True):
                into[here] = values
        return whole

    def _calibrated(self, windows: Windows, effect: np.ndarray | None) -> Forecast:
        predicted, distances, log_odds = self.outputs(windows)
        if not np.isfinite(predicted).all():
            raise InputError("The model forecasts NaN: its training diverged. Train it with a lower learning rate.")
        moved, lower_moved, upper_moved = (0.0, 0.0, 0.0) if effect is None else effect.astype(np.float32)
        planned = np.maximum(predicted + moved, FLOOR_MGDL)
        if self.fitted.bands is None:
            return Forecast(planned, {}, {})
        below, above = np.moveaxis(self.fitted.bands.apply(windows.now, distances), -1, 0)
        factor = self._widening(windows, (below + above) / 2)
        lower = predicted - factor * below
        upper = predicted + factor * above
        q05 = np.maximum(lower + lower_moved, FLOOR_MGDL)
        # Pressed against the floor, the band keeps the width that it had without the plan.
        q95 = np.maximum(upper + upper_moved, upper + (q05 - np.maximum(lower, FLOOR_MGDL)))
        p_low = {}
        sooner = np.zeros(len(windows))
        for within, risk in self.fitted.low_risk.items():
            soon = np.array(self.schema.horizons_min) <= within
            score = low_margin(predicted - below + lower_moved, below, soon)
            if risk.learned:
                score = log_odds_with_plan(log_odds[within], low_margin(predicted - below, below, soon), score)
            p_low[within] = np.maximum(risk.chance(score), sooner)
            sooner = p_low[within]
        return Forecast(planned, {"q05": q05, "q95": q95}, p_low)

    def _widening(self, windows: Windows, half_width: np.ndarray) -> np.ndarray | float:
        widening = widening_for(self.schema)
        if widening is None:
            return 1.0
        return widening(torch.from_numpy(windows.context).float(), torch.from_numpy(half_width)).numpy()

    def save(self, folder: str | Path) -> None:
        """Write the model into `folder`, in place of any model there, for `bgforecast.load` to open."""
        description = {
            "settings": self.config.shareable(),
            "schema": self.schema.model_dump(mode="json"),
            "shared": self.shared is not None,
            "own": list(self.own),
            "fitted": self.fitted.model_dump(mode="json"),
        }
        tensors = self._networks().state_dict()
        if self.seen.size:
            tensors[_SEEN] = torch.from_numpy(self.seen)
        save_model(Path(folder), "forecaster", description, tensors)

    @classmethod
    def restore(cls, manifest: dict[str, Any], tensors: dict[str, Tensor]) -> "Forecaster":
        config = Config.model_validate(manifest["settings"])
        schema = Schema.model_validate(manifest["schema"])
        shared = assemble(config, schema) if manifest["shared"] else None
        own = {subject: assemble(config, schema) for subject in manifest["own"]}
        model = cls(config, schema, shared, own, ForecasterState.model_validate(manifest["fitted"]))
        if _SEEN in tensors:
            model.seen = tensors[_SEEN].numpy()
        model._networks().eval().load_state_dict({name: tensors[name] for name in tensors if name != _SEEN})
        return model

    def _networks(self) -> nn.ModuleDict:
        own = nn.ModuleList(self.own.values())
        return nn.ModuleDict({"own": own} if self.shared is None else {"shared": self.shared, "own": own})


def change_and_distances(output: Tensor, to_horizons: Tensor) -> Tensor:
    """(3, batch, horizons) mg/dL from a network's output: the change, and how far below and above it the band ends.

    A network without quantiles gets one typical change on each side, for calibration to scale.
    """
    point = output[..., 0]
    ones = torch.ones_like(point)
    sides = [point - output[..., 1], output[..., -1] - point] if output.shape[-1] > 1 else [ones, ones]
    return torch.stack([point @ to_horizons, *((side @ to_horizons).clamp(min=_NARROWEST_MGDL) for side in sides)])


def rounded_mgdl(values: np.ndarray) -> np.ndarray:
    """float32 glucose as float64, without the digits that the conversion would invent."""
    wide = values.astype(float)
    return wide.round(4, out=wide)
