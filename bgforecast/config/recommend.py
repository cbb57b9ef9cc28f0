"""The `recommend.*` settings."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveInt, field_validator

from bgforecast.config.sections import Section

SHORTEST_MIN = 30
LONGEST_MIN = 90
Horizon = Annotated[int, Field(ge=SHORTEST_MIN, le=LONGEST_MIN, multiple_of=5)]


class RecommendSettings(Section):
    # An inertial example has no other meal or bolus between the present and its target.
    examples: Literal["inertial", "unrestricted"] = "inertial"
    # Counted from the meal or bolus, which comes 10 minutes after the present.
    horizons_min: list[Horizon] = Field(default=list(range(SHORTEST_MIN, LONGEST_MIN + 1, 5)), min_length=1)
    anchor_meals: bool = True
    # Meals that anchoring added always train; false leaves them out of validation and test.
    score_added_meals: bool = True
    # The two averages are of the meals or boluses that the scenario asks about, or of all of them.
    averages: Literal["scenario", "all"] = "scenario"
    # The first of a network's estimates is a regression on the person's last weeks, in place of the carb ratio of the
    # training part. `train` turns it on for the corrector.
    regression: bool = False
    # A person is scored with this many training events that give an example, and one each in validation and test.
    min_events: PositiveInt = 5
    # They also need this many of the scenario's meals or boluses in their whole record, whether examples or not.
    min_logged_events: NonNegativeInt = 0
    # Inertial events decide who is scored on unrestricted examples too, so that the two classes can be compared.
    same_people: bool = False
    seeds: Annotated[int, Field(ge=1, le=100)] = 1

    @field_validator("horizons_min", mode="before")
    @classmethod
    def _allow_one(cls, value: object) -> object:
        return [value] if isinstance(value, int) else value

    @field_validator("horizons_min")
    @classmethod
    def _order(cls, value: list[int]) -> list[int]:
        return sorted(set(value))
