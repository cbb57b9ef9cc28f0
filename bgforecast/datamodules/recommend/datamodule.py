"""The LightningDataModule of recommendation examples."""

from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import LightningDataModule

from bgforecast.cohort import Cohort
from bgforecast.config.recommend import RecommendSettings
from bgforecast.config.resolve import validate
from bgforecast.config.sections import SplitSettings
from bgforecast.datamodules.batches import Batches
from bgforecast.datamodules.inclusion import included_records
from bgforecast.datamodules.recommend.examples import DosingEvent, Examples, events_in
from bgforecast.datamodules.recommend.inputs import (
    DosingHabits,
    Past,
    RecommendSchema,
    actions_of,
    situation,
)
from bgforecast.datamodules.splits import describe, learned_until, split_spans
from bgforecast.errors import InputError, unknown
from bgforecast.networks.recommend.base import CONTEXT, HISTORY, Ranges
from bgforecast.readers import read
from bgforecast.signals.dosing_habits import ESTIMATES, REGRESSION, DoseAverages
from bgforecast.signals.grid import DAY, STEP_MIN, mark_of, record_of
from bgforecast.signals.identity import Roster
from bgforecast.signals.meal_bolus_log import (
    ACTION_DELAY_MARKS,
    SCENARIOS,
    Actions,
    MealBolusLog,
    asks_carbs,
    meal_bolus_logs,
)

_NEEDS = {
    "carbs": "a meal in grams",
    "carbs-no-bolus": "a meal in grams that has no bolus",
    "bolus": "a bolus that is neither automatic nor extended",
    "bolus-given-carbs": "a bolus that is neither automatic nor extended, with an anchored meal in grams",
}


class RecommendDataModule(LightningDataModule):
    """A cohort's meals or boluses as examples for a recommender, split and batched by event.

    An example asks what the person took 10 minutes after the present, given the glucose that followed. The data is read
    when the module is made. A batch is a `RecommendBatch`: its `question` is `RecommenderInputs`, and its `amount` is
    (events, horizons) in g or U, with NaN where an event has no example.

    Args:
        data: A `Cohort`, or a file or folder to read.
        scenario: What is asked: "carbs", "carbs-no-bolus", "bolus" or "bolus-given-carbs".
        split: The `split.*` settings, as an object or a dictionary. By default 60%, 20% and 20% of each person's time.
        recommend: The `recommend.*` settings, likewise. `train` gives the corrector `{"regression": True}`.
        batch_size: Events in a training batch.
        seed: Sets the order of the training batches.
        schema: A saved model's `schema`, to make the examples as that model expects them.

    Attributes:
        schema: The training part's averages and ranges, which `build_recommender` needs.
        left_out: For each person who is not scored, the reason.
        notes: What the user should know about the examples.

    Raises:
        InputError: If the scenario or a setting is unknown or, once it is asked for, a part has no example.

    Example:
        >>> data = bgforecast.RecommendDataModule(bgforecast.simulate(2, 14), "carbs", recommend={"regression": True})
        >>> task = bgforecast.RecommendTask(bgforecast.build_recommender("corrector", data.schema))
        >>> pytorch_lightning.Trainer(max_epochs=3).fit(task, data)
    """

    def __init__(
        self,
        data: Cohort | str | Path,
        scenario: str = "bolus-given-carbs",
        *,
        split: SplitSettings | dict[str, Any] | None = None,
        recommend: RecommendSettings | dict[str, Any] | None = None,
        batch_size: int = 32,
        seed: int = 0,
        schema: RecommendSchema | None = None,
    ) -> None:
        super().__init__()
        if scenario not in SCENARIOS:
            raise unknown("scenario", scenario, SCENARIOS)
        self.cohort = data if isinstance(data, Cohort) else read(data)
        if not isinstance(split, SplitSettings):
            split = validate(SplitSettings, split or {})
        if not isinstance(recommend, RecommendSettings):
            recommend = validate(RecommendSettings, recommend or {})
        if split.interpolate:
            raise InputError("split.interpolate is for forecasters. A recommender's target is always a real reading.")
        self.scenario = scenario
        self.split = split
        self.settings = recommend
        self.batch_size = batch_size
        self.seed = seed
        self._schema = schema
        self.notes: list[str] = []
        self.records = included_records(self.cohort, split, self.notes)
        self.spans = split_spans(self.records, split)
        self.meal_bolus_logs: dict[str, list[MealBolusLog]] = {}
        for record in self.records:
            if record.subject in self.spans:
                first, last = mark_of(record.time_us[[0, -1]]).tolist()
                self.meal_bolus_logs[record.subject] = meal_bolus_logs(
                    record, first - DAY, last, recommend.anchor_meals
                )
        self._actions = {subject: actions_of(own, scenario, recommend) for subject, own in self.meal_bolus_logs.items()}
        self._examples: dict[str, Examples] = {}
        by_time = sum(log.by_time for own in self.meal_bolus_logs.values() for log in own)
        if by_time and recommend.anchor_meals:
            self.notes.append(f"{by_time:,} meals were anchored by time alone: their bolus has no calculator entry.")

    def events(self, scenario: str, settings: RecommendSettings) -> dict[str, list[DosingEvent]]:
        """Each part's events. An example stays within its part from the present to the target."""
        parts: dict[str, list[DosingEvent]] = {"train": [], "validation": [], "test": [], "own": []}
        reach = ACTION_DELAY_MARKS + np.array(settings.horizons_min) // STEP_MIN
        for subject, own in self.meal_bolus_logs.items():
            events = [event for log in own for event in events_in(log, scenario, settings)]
            for event in events:
                for part, (_, end) in self.spans[subject].items():
                    target = np.where(event.present + reach < end, event.target, np.nan)
                    hidden = event.added and not settings.score_added_meals and part in ("validation", "test")
                    if self._within(subject, part, event.present) and not hidden and not np.isnan(target).all():
                        parts[part].append(event._replace(target=target))
        return parts

    def _within(self, subject: str, part: str, present: int) -> bool:
        if self.split.kind == "random":
            cuts = [1 - self.split.validation - self.split.test, 1 - self.split.test]
            draw = np.random.default_rng([self.split.seed, abs(present)]).random()
            lot = np.searchsorted(cuts, draw)
            return part == ("train", "validation", "test")[lot]
        first, end = self.spans[subject].get(part, (0, 0))
        return first <= present < end - ACTION_DELAY_MARKS

    @cached_property
    def _events(self) -> dict[str, list[DosingEvent]]:
        return self.events(self.scenario, self.settings)

    @cached_property
    def left_out(self) -> dict[str, str]:
        """Who is not scored, and why. Their training examples still serve the shared model."""
        reasons = {subject: self._shortfalls(subject) for subject in self.cohort.ids}
        return {subject: ", ".join(short) for subject, short in reasons.items() if short}

    @cached_property
    def _deciding_counts(self) -> Counter[tuple[str, str]]:
        """By person and part, the events that decide who is scored. Each inertial event is an unrestricted one too."""
        parts = self._events
        if self._judged_as_inertial:
            parts = self.events(self.scenario, self.settings.model_copy(update={"examples": "inertial"}))
        return Counter((event.grid.record.subject, part) for part, own in parts.items() for event in own)

    @property
    def _judged_as_inertial(self) -> bool:
        return self.settings.same_people and self.settings.examples != "inertial"

    def _shortfalls(self, subject: str) -> list[str]:
        """Each count in which a person falls short of being scored."""
        short = []
        logged = self._actions[subject][0].mark.size if subject in self._actions else 0
        if logged < self.settings.min_logged_events:
            short.append(f"{logged} events in the whole record (needs {self.settings.min_logged_events})")
        kind = "inertial " if self._judged_as_inertial else ""
        needed = {"train": self.settings.min_events, "validation": 1, "test": 1}
        for part, least in needed.items():
            count = self._deciding_counts[subject, part]
            if part in self.spans.get(subject, needed) and count < least:
                short.append(f"{count} {kind}{part.replace('train', 'training')} events (needs {least})")
        return short

    @cached_property
    def habits(self) -> DosingHabits:
        if self._schema is not None:
            return self._schema.habits
        self.require("train")
        trained = {}
        for subject, (_, averaged) in self._actions.items():
            part = "own" if "own" in self.spans[subject] else "train"
            presents = (averaged.mark - ACTION_DELAY_MARKS).tolist()
            inside = np.array([self._within(subject, part, present) for present in presents], bool)
            if inside.any():
                trained[subject] = averaged.take(inside)
        shared = Actions.joined([own for subject, own in trained.items() if "train" in self.spans[subject]])
        people = {subject: DoseAverages.fit(own, self.scenario) for subject, own in trained.items()}
        everyone = DoseAverages.fit(shared, self.scenario)
        roster = Roster.of(self.records, learned_until(self.spans))
        return DosingHabits(
            scenario=self.scenario, settings=self.settings, people=people, everyone=everyone, roster=roster
        )

    @property
    def schema(self) -> RecommendSchema:
        if self._schema is None:
            ranges = _ranges(self.examples("train"), self.scenario, self.settings)
            self._schema = RecommendSchema(habits=self.habits, ranges=ranges)
        return self._schema

    def examples(self, part: str) -> Examples:
        """Those of "train", "validation", "test" or "own". The second and third lack the people left out."""
        if part not in self._examples:
            events = self.require(part)
            habits = self.habits
            pasts = {who: Past(*both, habits.of(record_of(self.cohort, who))) for who, both in self._actions.items()}
            situations = [
                situation(event.grid, habits, pasts[event.grid.record.subject], event.planned_g, event.ahead)
                for event in events
            ]
            names = {record.subject: habits.roster.name_of(record) for record in self.records}
            self._examples[part] = Examples.of(events, situations, self.settings.horizons_min, names)
        return self._examples[part]

    def usable(self, part: str) -> list[DosingEvent]:
        left_out = self.left_out if part in ("validation", "test") else {}
        return [event for event in self._events[part] if event.grid.record.subject not in left_out]

    def require(self, part: str) -> list[DosingEvent]:
        if events := self.usable(part):
            return events
        settings = self.settings
        found = [len(self._events[name]) for name in ("train", "validation", "test")]
        calm = ""
        mends = ["another --scenario", "a longer record"]
        if settings.examples == "inertial":
            calm = ", and no other meal or bolus before the target"
            mends.append("recommend.examples=unrestricted")
        if all(found):
            mends.append("a lower recommend.min_events")
        if settings.min_logged_events:
            mends.append(f"a recommend.min_logged_events below {settings.min_logged_events}")
        if self._judged_as_inertial:
            mends.append("recommend.same_people=false")
        if not settings.anchor_meals:
            mends.append("recommend.anchor_meals=true")
        if not settings.score_added_meals:
            mends.append("recommend.score_added_meals=true")
        raise InputError(
            f"Too few '{self.scenario}' examples for the {part} part ({describe(self.split)}). Everyone together has "
            f"{found[0]} training, {found[1]} validation and {found[2]} test events; a person needs "
            f"{settings.min_events}, 1 and 1. An event needs {_NEEDS[self.scenario]}, 6 hours of readings before it "
            f"and one 30 to 90 minutes after{calm}. Try {', or '.join(mends)}."
        )

    def setup(self, stage: str | None = None) -> None:
        stages = {"fit": ("train", "validation"), "validate": ("validation",), None: ("train", "validation", "test")}
        for part in stages.get(stage, ("test",)):
            self.examples(part)

    def train_dataloader(self) -> Batches:
        return loader(self.examples("train"), self.batch_size, self.seed)

    def val_dataloader(self) -> Batches:
        return loader(self.examples("validation"))

    def test_dataloader(self) -> Batches:
        return loader(self.examples("test"))

    def predict_dataloader(self) -> Batches:
        return self.test_dataloader()


def loader(examples: Examples, batch_size: int = 64, seed: int | None = None) -> Batches:
    return Batches(examples.gather, len(examples), batch_size, seed)


def _ranges(train: Examples, scenario: str, settings: RecommendSettings) -> Ranges:
    question = train.question
    steps = question.history.flatten(0, 1).numpy()
    # Doses are scaled from zero, and up to the largest that is an input or a label.
    low = dict.fromkeys(HISTORY, 0.0) | {"glucose": float(steps[:, HISTORY.index("glucose")].min())}
    high = dict(zip(HISTORY, steps.max(axis=0).tolist(), strict=True))
    high["carbs"] = max(high["carbs"], float(question.planned_carbs.max()))
    asked = "carbs" if asks_carbs(scenario) else "bolus"
    high[asked] = max(high[asked], float(np.float32(np.nanmax(train.amount))))
    change_mgdl = (question.target - question.history[:, -1, :1]).numpy()
    return Ranges(
        asks_carbs=asks_carbs(scenario),
        low=list(low.values()),
        high=list(high.values()),
        mean_amount=float(np.nanmean(train.amount)),
        mean_change_mgdl=float(change_mgdl[~np.isnan(train.amount)].mean()),
        context=len(CONTEXT),
        estimates=[REGRESSION, *ESTIMATES[1:]] if settings.regression else list(ESTIMATES),
    )
