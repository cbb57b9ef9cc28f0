"""Our Lightning training against a bare PyTorch loop on ready-made batches: same network, loss and optimiser."""

import time

import torch

from bgforecast import ForecastTask, build_network
from bgforecast.datamodules.forecast import loader
from bgforecast.tasks.fitting import Watch, fit
from experiments.benchmarks.common import prepared, report

_REPEATS = 3


def measure(data: str | None = None) -> dict:
    return {model: _compare(data, model) for model in ("lstm", "hybrid")}


def _compare(data: str | None, model: str) -> dict:
    """The best of three epochs each. Ours includes making the Trainer, cutting batches and one validation batch."""
    config, module = prepared(data, f"model={model}", "training.epochs=1")
    schema, settings, windows = module.schema, config.training, module.windows("train")
    ready = list(loader(windows, schema, settings.batch_size, seed=0))
    held = loader(module.windows("validation").take(slice(settings.batch_size)), schema)
    bare, ours = [], []
    for _ in range(_REPEATS):
        task = ForecastTask(build_network(model, schema), schema, settings)
        optimizer = torch.optim.AdamW(task.parameters(), 1e-3, fused=True)
        started = time.perf_counter()
        for batch in ready:
            optimizer.zero_grad()
            task.loss(batch).backward()
            optimizer.step()
        bare.append(time.perf_counter() - started)
        task = ForecastTask(build_network(model, schema), schema, settings)
        started = time.perf_counter()
        fit(task, loader(windows, schema, settings.batch_size, seed=0), held, config.trainer, Watch())
        ours.append(time.perf_counter() - started)
    return {
        "bare_per_s": len(windows) / min(bare),
        "ours_per_s": len(windows) / min(ours),
        "ratio": min(bare) / min(ours),
    }


if __name__ == "__main__":
    report(measure)
