"""ARIMA, with its order chosen by pmdarima.

With fixed coefficients, the forecast from the Kalman-filtered state is linear in the window's readings. That map is
worked out once, so every test mark is forecast without refitting, and a saved model needs no statistics package.
"""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgforecast.datamodules.forecast.windows import Schema
from bgforecast.errors import InputError
from bgforecast.networks.base import FitData, Inputs, Network
from bgforecast.networks.checks import check_counts
from bgforecast.signals.grid import DAY, STEP_MIN
from bgforecast.signals.horizons import interpolation

_FEWEST_READINGS = 24


class Arima(Network):
    """Fitted on the last `fit_days` of one person's training windows. Until then it is persistence.

    Gaps in those days are closed up or, with `interpolate`, bridged by a line between two training readings.
    """

    weight: Tensor
    bias: Tensor
    order: Tensor

    def __init__(
        self,
        schema: Schema,
        *,
        max_p: int = 3,
        max_q: int = 2,
        max_d: int = 1,
        fit_days: int = 7,
        interpolate: bool = False,
    ) -> None:
        super().__init__()
        check_counts(max_p=max_p, fit_days=fit_days)
        if min(max_q, max_d) < 0:
            raise InputError("network.max_q and network.max_d cannot be negative.")
        self.schema = schema
        self.fit_days = fit_days
        self.interpolate = interpolate
        self.limits = {"max_p": max_p, "max_q": max_q, "max_d": max_d, "start_p": min(2, max_p), "start_q": 0}
        if max_d == 0:
            self.limits["d"] = 0  # pmdarima refuses to test for differencing with that limit
        self.register_buffer("weight", torch.zeros(schema.steps, len(schema.learned_min)))
        self.register_buffer("bias", torch.zeros(len(schema.learned_min)))
        self.register_buffer("order", torch.zeros(3, dtype=torch.int64))

    def forward(self, inputs: Inputs) -> Tensor:
        return torch.addmm(self.bias, inputs.past[..., 0], self.weight)[..., None]

    def before_gradients(self, data: FitData) -> None:
        import pmdarima

        schema = self.schema
        gain = schema.past_scaler.gain[0]
        spacing = int(np.clip(np.median(np.diff(data.marks)), 1, 3)) if data.marks.size > 1 else 1
        series = self._series(data, spacing)
        if series.size < _FEWEST_READINGS or np.ptp(series) == 0:
            return
        places = np.arange(schema.steps - 1, -1, -spacing)[::-1]
        ahead = -(-schema.learned_min[-1] // (spacing * STEP_MIN))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = pmdarima.auto_arima(series, seasonal=False, error_action="ignore", maxiter=30, **self.limits)
            weight, bias = linear_map(model.arima_res_, places.size, ahead)
        weight[-1] -= 1  # the change from the present reading
        spread = interpolation([spacing * STEP_MIN * step for step in range(1, ahead + 1)], schema.learned_min)
        spread = spread / (gain * np.array(schema.change_scale))
        self.weight[places.copy()] = torch.from_numpy(weight @ spread).float()
        self.bias.copy_(torch.from_numpy(bias @ spread))
        self.order.copy_(torch.tensor(model.order))

    def _series(self, data: FitData, spacing: int) -> np.ndarray:
        """Scaled glucose at the sensor's own rhythm, which is a reading every `spacing` marks."""
        glucose = data.glucose.astype(float)
        if self.interpolate and glucose.size:
            marks = np.arange(data.marks[-1], data.marks[0] - 1, -spacing)[::-1]
            glucose = np.interp(marks, data.marks, glucose)
        return glucose[-self.fit_days * DAY // spacing :]


def linear_map(fitted: Any, readings: int, ahead: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights (readings, ahead) and offsets (ahead,) that give a fitted SARIMAX's forecast after any window."""
    probes = np.vstack([np.zeros(readings), np.eye(readings)])
    padded = np.pad(probes, ((0, 0), (0, ahead)), constant_values=np.nan)
    answers = np.array(
        [fitted.model.clone(probe).filter(fitted.params, return_ssm=True).forecasts[0] for probe in padded]
    )
    return answers[1:, readings:] - answers[0, readings:], answers[0, readings:]
