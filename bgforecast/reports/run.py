"""report.html of one run."""

import html
from pathlib import Path
from typing import Any

import polars as pl

from bgforecast.config import Config
from bgforecast.reports.terminal import summary


def write_report(path: Path, predictions: pl.DataFrame, metrics: dict[str, Any], config: Config) -> None:
    path.write_text(f"<pre>{html.escape(summary(metrics, config.unit))}</pre>", encoding="utf-8")
