import base64
import os
import shutil
import subprocess
from datetime import datetime
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

from bgforecast.config import configure
from bgforecast.metrics.scores import score_forecasts
from bgforecast.reports.run import write_report


class Page(HTMLParser):
    """A page as a reader meets it: its tags, its text, its table rows, and the text within its pictures."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces, self.rows, self.headings, self.pictures = [], [], [], [], []
        self.feed(html)
        self.text = " ".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])
        if tag == "img":
            svg = base64.b64decode(dict(attributes)["src"].removeprefix("data:image/svg+xml;base64,"))
            self.pictures.append([each.text for each in ElementTree.fromstring(svg).findall(".//{*}text")])

    def handle_data(self, data):
        if data.strip() and self.lasttag != "style":
            self.pieces.append(data.strip())
            if self.lasttag == "td":
                self.rows[-1].append(data)
            if self.lasttag == "h2":
                self.headings.append(data)


@pytest.fixture(scope="session")
def parse():
    return Page


@pytest.fixture(scope="session")
def report(tmp_path_factory):
    """Writes the page of a forecaster that is always `error` too high, where persistence is always 20 too low."""

    def write(
        subjects=("1", "2"), horizons=(30, 60), step_min=5, points=60, error=9.0, band=False, unit="mg/dL", **more
    ):
        observed = 150 + 60 * np.sin(np.arange(points) / 9)
        minutes = pl.Series(np.arange(points) * step_min * 60_000_000).cast(pl.Duration("us"))
        rows = pl.DataFrame({"time": minutes + datetime(2024, 3, 1, 17), "observed": observed})
        predictions = (
            pl.DataFrame({"subject": subjects})
            .join(pl.DataFrame({"horizon_min": horizons}), how="cross")
            .join(rows, how="cross")
            .with_columns(predicted=pl.col("observed") + error, persistence=pl.col("observed") - 20)
        )
        if band:
            predictions = predictions.with_columns(q05=pl.col("predicted") - 18, q95=pl.col("predicted") + 18)
        metrics = {
            "task": "forecast",
            "model": "linear",
            "protocol": "split in time",
            "leaky": False,
            "simulated": False,
            "data": {"format": "table", "people": len(subjects), "fingerprint": "f00d"},
            "warnings": [],
        }
        private = {"data": "/home/jane-doe/a.csv", "out": "/home/jane-doe", "tracking": {"uri": "sqlite:///jane-doe"}}
        config = configure(None, {"model": "linear", "unit": unit} | private)
        path = tmp_path_factory.mktemp("report") / "report.html"
        write_report(path, predictions, metrics | score_forecasts(predictions) | more, config)
        page = Page(path.read_text(encoding="utf-8"))
        page.path = path
        return page

    return write


@pytest.fixture
def chromium(tmp_path_factory):
    """Opens an address in headless Chromium, and returns what that printed."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("Chromium is not installed")

    def visit(address, *options):
        flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--disable-component-update"]
        flags += ["--disable-sync", "--no-first-run", f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]
        # Whatever a page asks for, nothing leaves this machine.
        flags += ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        flags += ["--no-sandbox"] * (os.geteuid() == 0)
        return subprocess.run(
            [program, *flags, *options, address], capture_output=True, text=True, timeout=240, check=True
        )

    return visit
