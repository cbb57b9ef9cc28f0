"""The groups of settings that forecasters and recommenders share."""

import re
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

Share = Annotated[float, Field(gt=0, lt=1)]
Minutes = Annotated[int, Field(gt=0, multiple_of=5)]
Seed = Annotated[int, Field(ge=0, lt=2**31)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class SplitSettings(Section):
    kind: Literal["time", "people", "last-days", "official", "random"] = "time"
    validation: Share = 0.2
    test: Share = 0.2
    # `last-days` uses both (10 each if left out). With `people`, test_days limits the test to a person's last days,
    # and leaves the earlier ones to personal training.
    test_days: PositiveFloat | None = None
    validation_days: PositiveFloat | None = None
    day_start_hour: Annotated[int, Field(ge=0, le=23)] | None = None
    # Before any split, each record is cut to its last days.
    record_days: PositiveFloat | None = None
    # A day counts only with more than this share of its readings, and so does a person's whole period.
    min_coverage: Share | None = None
    # Leaks: gaps are interpolated before windows are cut, so a later reading reaches the present.
    interpolate: bool = False
    # Apart from the training seed, so that models of every seed are scored on the same points.
    seed: Seed = 0

    @model_validator(mode="after")
    def _leave_a_training_part(self) -> "SplitSettings":
        if self.validation + self.test >= 1:
            raise ValueError("validation and test must add up to less than 1")
        return self

    @property
    def leaks(self) -> list[str]:
        """How this protocol lets the future in; empty for an honest one."""
        reasons = {
            "overlapping windows are dealt at random to training and test": self.kind == "random",
            "gaps are interpolated across the present": self.interpolate,
        }
        return [reason for reason, applies in reasons.items() if applies]


class InputSettings(Section):
    """What a forecaster sees and predicts. `auto` takes whatever the training part has."""

    history_min: Annotated[Minutes, Field(ge=10, le=1440)] = 60
    horizons_min: Annotated[list[Annotated[Minutes, Field(le=360)]], Field(min_length=1)] = list(range(5, 125, 5))
    past: list[str] | Literal["auto"] = "auto"
    context: list[str] | Literal["auto"] = "auto"
    static: list[str] | Literal["auto", "camp-6", "camp-11"] = []


class TrainingSettings(Section):
    """The `training.*` settings: how a network is trained.

    In your own Trainer, a ForecastTask or RecommendTask heeds only `optimizer` to `plateau_patience`, and `loss`. The
    Trainer and the DataModule then decide the rest. The defaults here suit the forecasters; `configure` gives each
    model its own.

    Args:
        mode: "population" trains one network on everyone, "personal" one for each person, and "finetune" the first
            and then a copy of it for each person.
        output: "direct" forecasts all horizons at once. "autoregressive" learns one step and repeats it.
        epochs: The most epochs. Left out, `steps` decides.
        steps: Train for about this many batches, in at most 30 whole epochs.
        batch_size: Windows, or a recommender's events, in one step. Several devices share them.
        optimizer: "adamw", "adam", "radam" or "sgd".
        learning_rate: The rate; under "one-cycle", its peak.
        weight_decay: Decoupled for "adamw" and "radam". For "adam" and "sgd" it is an L2 penalty, and should be lower.
        momentum: The momentum of "sgd".
        schedule: "one-cycle", "plateau" or "constant".
        plateau_patience: Epochs without a gain in `val_rmse` before "plateau" lowers the rate.
        patience: Epochs without a gain before training stops.
        monitor: What stopping and the best epoch are judged by: the validation "rmse", or the validation "loss".
        min_gain: For `patience`, a fall of the monitored score by no more than this is no gain.
        keep_weights: Those of the "best" epoch, or of the "last".
        gradient_clip: Before each step, gradients whose joint norm is above this are scaled down to it.
        loss: "huber", "mse", "rmse" or "mae", of the scaled error. Quantiles add their pinball loss.
        ensemble: How many forecasters are trained and averaged.
        stride_min: Minutes between training windows.
        last_days: Train only on this many of each person's last days.
        complete_windows: Train a forecaster only on windows whose history lacks no reading.
        all_own_days: Fit `arima` to all of a held-out person's days before the test, and keep none for validation.
        init_from: The folder of a saved model to start from.
        pretrained: Also fine-tune the shipped network, and blend the two. It is on by default for `hybrid` alone.

    Example:
        >>> settings = bgforecast.TrainingSettings(learning_rate=1e-3, schedule="constant")
        >>> task = bgforecast.ForecastTask(network, data.schema, settings)
    """

    mode: Literal["population", "personal", "finetune"] = "population"
    output: Literal["direct", "autoregressive"] = "direct"
    epochs: PositiveInt | None = None
    steps: PositiveInt = 2500
    batch_size: PositiveInt = 256
    optimizer: Literal["adamw", "adam", "radam", "sgd"] = "adamw"
    learning_rate: PositiveFloat = 4e-3
    weight_decay: Annotated[float, Field(ge=0)] = 0.2
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    schedule: Literal["one-cycle", "plateau", "constant"] = "one-cycle"
    plateau_patience: NonNegativeInt = 10
    patience: PositiveInt = 10
    monitor: Literal["rmse", "loss"] = "rmse"
    min_gain: Annotated[float, Field(ge=0)] = 0.0
    keep_weights: Literal["best", "last"] = "best"
    gradient_clip: PositiveFloat | None = None
    loss: Literal["huber", "mse", "rmse", "mae"] = "huber"
    ensemble: PositiveInt = 1
    stride_min: Minutes = 5
    last_days: PositiveFloat | None = None
    complete_windows: bool = False
    all_own_days: bool = False
    init_from: str | None = None
    pretrained: bool = False


class FinetuneSettings(Section):
    """What differs from `training` while a shared model is fitted to one person; None keeps the value."""

    epochs: PositiveInt | None = 10
    batch_size: PositiveInt | None = None
    optimizer: Literal["adamw", "adam", "radam", "sgd"] | None = None
    learning_rate: PositiveFloat | None = 3e-4
    schedule: Literal["one-cycle", "plateau", "constant"] | None = "constant"
    patience: PositiveInt | None = 3
    stride_min: Minutes | None = 5

    def applied_to(self, training: TrainingSettings) -> TrainingSettings:
        return training.model_copy(update=self.model_dump(exclude_none=True))


class TrainerSettings(Section):
    """What Lightning's Trainer runs on."""

    # `auto` is CUDA where there is a GPU for it, and otherwise the CPU.
    accelerator: str = "auto"
    # A count, a list of indices, or `auto` for all the GPUs.
    devices: int | list[int] | str = 1
    strategy: str = "auto"
    precision: str = "32-true"
    # On a GPU, prefer the kernels that repeat a result to the fastest ones.
    deterministic: bool = True
    # On the CPU, train small networks of one design at once: a model's people, members and seeds, and a study's cells.
    side_by_side: bool = False
    enable_progress_bar: bool = True

    @property
    def device_indices(self) -> list[int] | None:
        """The devices if they are given by index, as [0, 2] or as "0,2"."""
        if isinstance(self.devices, list):
            return self.devices
        if "," in str(self.devices):
            return [int(index) for index in re.findall(r"\d+", str(self.devices))]
        return None

    def for_trial(self, on_worker: bool) -> "TrainerSettings":
        """The settings of one trial or cell: one device, and no progress bar.

        A worker takes the first device that it sees. The driver takes the first of those that the user listed.
        """
        devices: int | list[int] = 1
        if self.device_indices and not on_worker:
            devices = self.device_indices[:1]
        return self.model_copy(update={"devices": devices, "strategy": "auto", "enable_progress_bar": False})
