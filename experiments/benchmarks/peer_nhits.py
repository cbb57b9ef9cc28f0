"""NHITS at its default size, for so many steps of 512 windows. peer.py runs this in the peers' own environment."""

import sys
import time
from importlib.metadata import version

import numpy as np
import pandas as pd
import torch
from neuralforecast import NeuralForecast
from neuralforecast.losses.pytorch import MSE
from neuralforecast.models import NHITS

SIDE = ["bolus", "carbs", "sin", "cos"]
HISTORY_MARKS = 72
AHEAD_MARKS = 24
DAY_MARKS = 288


def clock(marks: np.ndarray) -> np.ndarray:
    angle = 2 * np.pi * marks / DAY_MARKS
    return np.stack([np.sin(angle), np.cos(angle)], axis=-1).astype(np.float32)


def series(data: dict[str, np.ndarray], who: int) -> pd.DataFrame:
    own = data["who"] == who
    marks = data["mark"][own]
    table = pd.DataFrame(data["rows"][own], index=marks, columns=["y", *SIDE[:2]])
    table = table.reindex(range(marks[0], marks[-1] + 1))
    table = table.assign(available_mask=table["y"].notna() * 1.0, y=table["y"].ffill(), unique_id=who, ds=table.index)
    table[SIDE[2:]] = clock(table.index.to_numpy())
    return table.fillna(0.0)


@torch.no_grad()
def forecasts(network: NHITS, histories: np.ndarray, marks: np.ndarray) -> np.ndarray:
    times = clock(marks[:, None] + np.arange(1 - HISTORY_MARKS, 1))
    answers = []
    for past in torch.from_numpy(np.concatenate([histories, times], axis=-1)).split(4096):
        glucose = past[..., :1]
        batch = {"insample_y": glucose, "insample_mask": torch.ones_like(glucose), "hist_exog": past[..., 1:]}
        answers.append(network(batch | {"futr_exog": None, "stat_exog": None})[..., 0])
    return torch.cat(answers).numpy()


def main(steps: int) -> None:
    data = dict(np.load("data.npz"))
    frame = pd.concat([series(data, who) for who in np.unique(data["who"])], ignore_index=True)
    quiet = {"enable_progress_bar": False, "logger": False, "enable_model_summary": False}
    model = NHITS(
        AHEAD_MARKS, HISTORY_MARKS, hist_exog_list=SIDE, loss=MSE(), max_steps=steps, windows_batch_size=512, **quiet
    )
    peer = NeuralForecast([model], 1)
    started = time.perf_counter()
    peer.fit(frame)
    seconds = time.perf_counter() - started
    network = peer.models[0].eval()
    answers = {part: forecasts(network, data[part], data[f"{part}_mark"]) for part in ("validation", "test")}
    np.savez("answer.npz", seconds=seconds, version=version("neuralforecast"), **answers)


if __name__ == "__main__":
    main(int(sys.argv[1]))
