"""The DataModule and the LightningModule, in a Trainer that the user builds."""

import subprocess
import sys

import numpy as np
import pytest
from pytorch_lightning import Trainer

import bgforecast

PLAIN = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
TWO_PROCESSES = f"""
import numpy as np, bgforecast
from pytorch_lightning import Trainer

data = bgforecast.ForecastDataModule(bgforecast.simulate(1, 3))
task = bgforecast.ForecastTask(bgforecast.build_network("gru", data.schema, hidden=8), data.schema)
trainer = Trainer(max_epochs=1, devices=2, strategy="ddp", **{PLAIN})
trainer.fit(task, data)
(scores,) = trainer.test(task, data, verbose=False)
windows = data.windows("test")
assert trainer.world_size == 2
assert scores["test_targets"] == np.isfinite(windows.observed).sum(), scores
forecast = task.eval()(data.test_dataloader().gather(np.arange(len(windows)))).detach().numpy()
assert abs(scores["test_rmse_30"] - np.nanmean((forecast[:, 5, 0] - windows.observed[:, 5]) ** 2) ** 0.5) < 1e-3
"""


def test_fit_test_and_predict_agree(tmp_path):
    data = bgforecast.ForecastDataModule(bgforecast.simulate(2, 3))
    task = bgforecast.ForecastTask(bgforecast.build_network("gru", data.schema, hidden=8), data.schema)
    trainer = Trainer(max_epochs=2, default_root_dir=tmp_path, **PLAIN)
    trainer.fit(task, data)
    (scores,) = trainer.test(task, data, verbose=False)
    observed = data.windows("test").observed
    errors = np.concatenate(trainer.predict(task, data))[..., 0] - observed
    assert scores["test_targets"] == np.isfinite(observed).sum()
    assert scores["test_rmse_30"] == pytest.approx(np.nanmean(errors[:, 5] ** 2) ** 0.5, rel=1e-4)
    assert scores["test_mae"] == pytest.approx(np.nanmean(np.abs(errors), axis=0).mean(), rel=1e-4)


@pytest.mark.slow
def test_two_processes_score_each_test_window_once(tmp_path):
    (tmp_path / "own.py").write_text(TWO_PROCESSES)
    done = subprocess.run([sys.executable, "own.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
