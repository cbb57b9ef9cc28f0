"""NHITS at its default size, 1,000 steps of 512 windows. peer.py runs this in the peers' own environment."""

import time

import numpy as np
import pandas as pd
import torch
from neuralforecast import NeuralForecast
from neuralforecast.losses.pytorch import MSE
from neuralforecast.models import NHITS

SIDE = ["bolus", "carbs", "sin", "cos"]


def clock(marks: np.ndarray) -> np.ndarray:
    angle = 2 * np.pi * marks / 288
    return np.stack([np.sin(angle), np.cos(angle)], axis=-1).astype(np.float32)


def series(data: np.lib.npyio.NpzFile, who: int) -> pd.DataFrame:
    own = data["who"] == who
    marks = data["mark"][own]
    table = pd.DataFrame(data["rows"][own], index=marks, columns=["y", *SIDE[:2]]).reindex(
        range(marks[0], marks[-1] + 1)
    )
    table = table.assign(available_mask=table["y"].notna() * 1.0, y=table["y"].ffill(), unique_id=who, ds=table.index)
    table[SIDE[2:]] = clock(table.index.to_numpy())
    return table.fillna(0.0)


def main() -> None:
    data = np.load("data.npz")
    frame = pd.concat([series(data, who) for who in np.unique(data["who"])], ignore_index=True)
    quiet = {"enable_progress_bar": False, "logger": False, "enable_model_summary": False}
    peer = NeuralForecast(
        [NHITS(24, 72, hist_exog_list=SIDE, loss=MSE(), max_steps=1000, windows_batch_size=512, **quiet)], 1
    )
    started = time.perf_counter()
    peer.fit(frame)
    seconds = time.perf_counter() - started
    times = clock(data["test_mark"][:, None] + np.arange(-71, 1))
    network, answers = peer.models[0].eval(), []
    for past in torch.from_numpy(np.concatenate([data["test"], times], axis=-1)).split(4096):
        glucose = past[..., :1]
        batch = {"insample_y": glucose, "insample_mask": torch.ones_like(glucose), "hist_exog": past[..., 1:]}
        with torch.no_grad():
            answers.append(network(batch | {"futr_exog": None, "stat_exog": None})[..., 0])
    np.savez("answer.npz", predicted=torch.cat(answers).numpy(), seconds=seconds)


if __name__ == "__main__":
    main()
